//! Meters that report power on their own clock. Each has a thread that does all
//! its waiting, so a slow or dead one delays nothing else.

mod stillness;
mod tally;

use std::fmt;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use pmbench_host::interrupt;
use stillness::LastChange;
pub use stillness::Standstill;
pub use tally::Coverage;
pub(crate) use tally::{Mean, Tally};

use crate::{Channel, Quantity};

/// Holds the reports of the longest sampling interval. Between windows nobody
/// reads, and what does not fit is dropped.
const QUEUE: usize = 1024;
/// No machine that one meter covers draws more.
pub(crate) const MAX_WATTS: f64 = 20_000.0;
/// Data that comes this late was delayed, not lost.
const JITTER: Duration = Duration::from_millis(250);
/// How long a meter that fails at the start is tried again.
const GRACE: Duration = Duration::from_secs(2);
/// At the start, a meter that asks for a longer pause than this is not waited for.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(60);
/// Time to log out and to release the port.
const FAREWELL: Duration = Duration::from_secs(3);
/// The same after Ctrl-C, which must not wait for a meter that hangs.
const HURRIED_FAREWELL: Duration = Duration::from_millis(700);

/// Mean power over a stretch of our own clock.
#[derive(Clone, Debug)]
pub(crate) struct Report {
    pub(crate) from: Instant,
    pub(crate) to: Instant,
    /// The total, then each part.
    pub(crate) watts: Vec<f64>,
    /// The packets behind the mean and those that are missing, if there are packets.
    pub(crate) packets: Option<(u64, u64)>,
    pub(crate) simulated: bool,
}

/// A report, or the cause and remedy of its absence.
pub(crate) type Message = Result<Report, String>;

/// The error of a meter that has asked for a pause, and is expected to answer after it.
#[derive(Debug)]
pub(crate) struct Postponed {
    pub(crate) until: Instant,
    pub(crate) cause: String,
}

impl fmt::Display for Postponed {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.cause)
    }
}

impl std::error::Error for Postponed {}

/// One way of getting at a meter. It runs in the meter's thread.
pub(crate) trait Source: Send + 'static {
    /// Takes what has arrived. It may block, but not for good. After an error it
    /// is called again, and must then connect again.
    fn poll(&mut self) -> Result<Vec<Report>>;

    /// When to poll next, if the last poll began at `last`.
    fn due(&self, last: Instant) -> Instant;
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// How long after a change in power a reading may still show the old one.
    pub(crate) lag: Duration,
    /// Longer silence is a gap.
    pub(crate) patience: Duration,
    /// The longest that a first poll takes.
    pub(crate) start_limit: Duration,
}

pub struct Meter {
    name: String,
    parts: Vec<String>,
    timing: Timing,
    started: Instant,
    simulated: bool,
    /// Why the latest poll failed, if it did.
    fault: Option<String>,
    /// The end of the first pause that the meter has asked for.
    postponed_until: Arc<OnceLock<Instant>>,
    last_change: Option<LastChange>,
    messages: Receiver<Message>,
    stop: Sender<()>,
}

impl Meter {
    pub(crate) fn start(
        name: &str,
        parts: Vec<String>,
        timing: Timing,
        source: impl Source,
    ) -> Result<Self> {
        let ((sender, messages), (stop, stopped)) = (mpsc::sync_channel(QUEUE), mpsc::channel());
        let thread = std::thread::Builder::new().name("pmbench-meter".into());
        let logged_name = name.to_owned();
        let postponed_until = Arc::new(OnceLock::new());
        let postponement = Arc::clone(&postponed_until);
        thread
            .spawn(move || listen(&logged_name, source, &sender, &stopped, &postponement))
            .context("cannot start a thread")?;
        Ok(Self {
            name: name.into(),
            parts,
            timing,
            started: Instant::now(),
            simulated: false,
            fault: None,
            postponed_until,
            last_change: None,
            messages,
            stop,
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Waits for the first reading. Meters wait side by side, since the time
    /// counts from their start.
    pub fn await_reading(&mut self) -> Result<()> {
        log::info!("waiting for the first reading of {}", self.name);
        loop {
            let patience = self.start_deadline().saturating_duration_since(Instant::now());
            match interrupt::receive(&self.messages, patience)? {
                Ok(message) if self.note(&message) => return Ok(()),
                Ok(_) => {}
                Err(_) => return Err(anyhow!(self.fault.take().unwrap_or_else(silence))),
            }
        }
    }

    fn start_deadline(&self) -> Instant {
        let postponed = self.postponed_until.get();
        match postponed.filter(|&&until| until <= self.started + LONGEST_POSTPONEMENT) {
            Some(&until) => until + self.timing.patience + self.timing.start_limit,
            None if self.fault.is_some() => self.started + GRACE,
            None => self.started + self.timing.start_limit + GRACE,
        }
    }

    /// The total under the meter's name, then each part below it.
    pub fn channels(&self) -> Vec<Channel> {
        let parts = self.parts.iter().map(|part| format!("{}/{part}", self.name));
        let channel = |name: String| Channel {
            simulated: self.simulated,
            ..Channel::new(name, Quantity::Joules)
        };
        [self.name.clone()].into_iter().chain(parts).map(channel).collect()
    }

    /// Hands over what has arrived, without waiting.
    pub(crate) fn drain(&mut self, mut take: impl FnMut(Message)) {
        for _ in 0..QUEUE {
            let Ok(message) = self.messages.try_recv() else { break };
            self.note(&message);
            take(message);
        }
    }

    pub(crate) fn receive(&mut self, limit: Duration) -> Message {
        let received = interrupt::receive(&self.messages, limit).ok().and_then(Result::ok);
        received.unwrap_or_else(|| Err(silence()))
    }

    fn note(&mut self, message: &Message) -> bool {
        self.simulated |= message.as_ref().is_ok_and(|report| report.simulated);
        self.fault = message.as_ref().err().cloned();
        if let Ok(report) = message {
            self.last_change = Some(LastChange::after(self.last_change, report));
        }
        message.is_ok()
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        let patience = if interrupt::is_requested() { HURRIED_FAREWELL } else { FAREWELL };
        let deadline = Instant::now() + patience;
        // The queue closes when the thread has dropped its source.
        while self.messages.recv_timeout(deadline.saturating_duration_since(Instant::now())).is_ok()
        {
        }
    }
}

fn listen(
    name: &str,
    mut source: impl Source,
    sender: &SyncSender<Message>,
    stopped: &Receiver<()>,
    postponed_until: &OnceLock<Instant>,
) {
    let mut pause = Duration::ZERO;
    let mut was_failing = false;
    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let began = Instant::now();
        let polled = source.poll();
        // Only changes are logged, since a meter is polled many times a second.
        match &polled {
            Err(error) if !was_failing => log::info!("the meter {name} fails: {error:#}"),
            Ok(_) if was_failing => log::info!("the meter {name} can be reached again"),
            _ => {}
        }
        was_failing = polled.is_err();
        match polled {
            Ok(reports) => {
                reports.into_iter().for_each(|report| drop(sender.try_send(check(report))))
            }
            Err(error) => {
                if let Some(postponed) = error.downcast_ref::<Postponed>() {
                    postponed_until.get_or_init(|| postponed.until);
                }
                let _ = sender.try_send(Err(format!("{error:#}")));
            }
        }
        pause = source.due(began).saturating_duration_since(Instant::now());
    }
}

fn check(report: Report) -> Message {
    let total = report.watts[0];
    if total > 0.0 && report.watts.iter().all(|watts| (0.0..=MAX_WATTS).contains(watts)) {
        return Ok(report);
    }
    Err(format!(
        "the meter reads {total:.1} W, which is not plausible for a running machine; check its \
         wiring and its unit"
    ))
}

pub(crate) fn silence() -> String {
    "the meter is silent; check its cable and its power".into()
}

/// Where data that has just arrived, and that stands for `length`, begins.
/// This needs only our own clock: data follows on what came before, unless it
/// is much too little for the time that has passed.
pub(crate) fn beginning(previous_end: Option<Instant>, now: Instant, length: Duration) -> Instant {
    let follows = |&end: &Instant| now - end <= length + JITTER;
    previous_end.filter(follows).or_else(|| now.checked_sub(length)).unwrap_or(now)
}

/// Puts the sum of `parts` in front of them.
pub(crate) fn with_total(parts: &[f64]) -> Vec<f64> {
    [&[parts.iter().sum()], parts].concat()
}
