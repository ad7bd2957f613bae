//! One step: enter the new records, pin and release, and publish.

use std::fs;
use std::sync::mpsc::SyncSender;

use anyhow::Result;
use pmbench_perf::{Body, Record, Streams};
use pmbench_schema::text::count;
use pmbench_schema::units::format_size_roughly;

use super::setup::Setup;
use crate::attribution::Attribution;
use crate::ledger::{Ledger, Span};
use crate::page::{Page, ThreadSlot};
use crate::pin::{self, Pins};
use crate::policy::Policy;
use crate::{Change, Gaps, NoticeKind, Options, Report, SECOND_NS, Source, Task, monotonic_ns};

pub(super) struct State {
    streams: Streams,
    source: Source,
    attribution: Attribution,
    ledger: Ledger,
    policy: Policy,
    pins: Option<Pins>,
    page: Option<Page>,
    changes: SyncSender<Change>,
    start_ns: u64,
    tidied_ns: u64,
    /// When the interval began, and the gaps until then.
    interval: (u64, Gaps),
}

fn change(what: NoticeKind, time: f64, task: Task, name: Option<&str>, predicate: &str) -> Change {
    let Task { pid, tid } = task;
    let read = || fs::read_to_string(format!("/proc/{pid}/task/{tid}/comm")).unwrap_or("?".into());
    let name = name.map_or_else(|| read().trim_end().into(), String::from);
    Change { what, time, pid, tid, message: format!("thread {tid} ({name:?}) {predicate}"), name }
}

pub(super) fn restore_leftovers() -> Vec<Change> {
    let describe = |(task, cpus)| {
        let predicate = format!(
            "was left pinned by a `pmbench account` that was killed, and is back on CPUs {cpus}"
        );
        change(NoticeKind::Restored, 0.0, task, None, &predicate)
    };
    pin::restore_leftovers().into_iter().map(describe).collect()
}

impl State {
    pub(super) fn new(
        setup: Setup,
        options: &Options,
        changes: SyncSender<Change>,
    ) -> Result<Self> {
        let (Setup { streams, devices, source, .. }, now_ns) = (setup, monotonic_ns());
        let mut state = Self {
            streams,
            source,
            attribution: Attribution::new(devices, &options.areas),
            ledger: Ledger::default(),
            policy: Policy::new(options.heavy_share, options.pinning.clone(), now_ns),
            pins: options.pinning.as_ref().map(|pinning| Pins::new(&pinning.cpus)).transpose()?,
            page: options
                .page
                .as_ref()
                .map(|path| Page::create(path, source != Source::Timer))
                .transpose()?,
            changes,
            start_ns: now_ns,
            tidied_ns: now_ns,
            interval: (now_ns, Gaps::default()),
        };
        state.step();
        Ok(state)
    }

    fn tell(&self, what: NoticeKind, task: Task, predicate: &str) {
        let time = (monotonic_ns() - self.start_ns) as f64 / 1e9;
        let _ = self.changes.try_send(change(what, time, task, self.ledger.name(task), predicate));
    }

    /// Gives the time up to which all is entered.
    pub(super) fn step(&mut self) -> u64 {
        let now_ns = monotonic_ns();
        Vec::from_iter(self.streams.take(now_ns)).iter().for_each(|record| self.enter(record));
        self.policy.decide(now_ns);
        self.pin();
        self.publish(now_ns);
        if now_ns - self.tidied_ns > SECOND_NS {
            self.tidied_ns = now_ns;
            self.attribution.tidy(now_ns);
            self.ledger.tidy(now_ns);
        }
        now_ns
    }

    fn enter(&mut self, record: &Record) {
        let Record { task, time_ns, .. } = *record;
        if let Some(entry) = self.attribution.enter(record) {
            self.policy.add(&entry);
            let is_pinned = self.pins.as_ref().is_some_and(|pins| pins.holds(task));
            if let (true, Some((device, _))) = (self.ledger.add(&entry, is_pinned), entry.on_pm) {
                self.tell(
                    NoticeKind::Seen,
                    task,
                    &format!("uses {}", self.attribution.devices.names()[device]),
                );
            }
        }
        match &record.body {
            Body::Name { name, .. } => self.ledger.rename(task, name, time_ns),
            &Body::Start { parent } => {
                self.ledger.start(task, parent, time_ns);
                self.policy.forget(task);
                self.pins.iter_mut().for_each(|pins| pins.note_start(task, parent));
            }
            Body::Exit => {
                self.ledger.end(task);
                self.policy.forget(task);
                self.pins.iter_mut().for_each(|pins| pins.note_exit(task));
            }
            _ => {}
        }
    }

    fn pin(&mut self) {
        let Some(mut pins) = self.pins.take() else { return };
        let wanted = self.policy.to_pin();
        pins.held()
            .into_iter()
            .filter(|task| !wanted.contains_key(task))
            .for_each(|task| self.release(&mut pins, task));
        for (task, device) in wanted {
            match pins.pin(task) {
                Ok(false) => {}
                Ok(true) => {
                    let (name, load) =
                        (&self.attribution.devices.names()[device], self.policy.load(device));
                    let mut reason =
                        format!("{name} has {}", count(load.heavy_threads, "heavy writer"));
                    if self.source != Source::Timer {
                        reason += &format!(" at {}/s", format_size_roughly(load.bandwidth as u64));
                    }
                    self.tell(
                        NoticeKind::Pinned,
                        task,
                        &format!("is pinned to CPUs {}: {reason}", pins.cpus()),
                    );
                }
                Err(error) => {
                    self.tell(NoticeKind::Refused, task, &format!("cannot be pinned: {error:#}"))
                }
            }
            if pins.holds(task) {
                self.ledger.note_pinned(task, device);
            }
        }
        self.pins = Some(pins);
    }

    fn release(&self, pins: &mut Pins, task: Task) {
        if let Some(cpus) = pins.release(task) {
            self.tell(NoticeKind::Released, task, &format!("is back on CPUs {cpus}"));
        }
    }

    pub(super) fn stop_pinning(&mut self) {
        let Some(mut pins) = self.pins.take() else { return };
        pins.held().into_iter().for_each(|task| self.release(&mut pins, task));
    }

    fn publish(&self, now_ns: u64) {
        let Some(page) = &self.page else { return };
        let names = self.attribution.devices.names().iter().enumerate();
        let devices = names
            .map(|(device, name)| (name, self.ledger.of_device(device), self.policy.load(device)));
        let mut threads =
            Vec::from_iter(self.ledger.threads().map(|(task, cpu_ns, device, tally)| ThreadSlot {
                task,
                device,
                cpu_ns,
                tally,
                is_heavy: self.policy.is_heavy(task, device),
                is_pinned: self.pins.as_ref().is_some_and(|pins| pins.holds(task)),
            }));
        threads.sort_by_key(|slot| (!slot.is_heavy, slot.task, slot.device));
        page.publish(now_ns, self.attribution.gaps().lost_samples, devices, &threads);
    }

    pub(super) fn report(&mut self, span: Span) -> Report {
        let now_ns = self.step();
        let (since_ns, before) = match span {
            Span::Total => {
                self.attribution.overflows =
                    self.attribution.overflows.max(self.streams.overflows());
                (self.start_ns, Gaps::default())
            }
            Span::Interval => {
                std::mem::replace(&mut self.interval, (now_ns, self.attribution.gaps()))
            }
        };
        let now = self.attribution.gaps();
        let gaps = Gaps {
            lost_samples: now.lost_samples - before.lost_samples,
            throttles: now.throttles - before.throttles,
            unreadable_samples: now.unreadable_samples - before.unreadable_samples,
            unsized_samples: now.unsized_samples - before.unsized_samples,
        };
        let [devices, processes, threads] =
            self.ledger.rows(span, self.attribution.devices.names(), self.source != Source::Timer);
        if let Span::Interval = span {
            self.ledger.begin_interval();
        }
        let [time, seconds] =
            [self.start_ns, since_ns].map(|start_ns| (now_ns - start_ns) as f64 / 1e9);
        Report { time, seconds, source: self.source, gaps, devices, processes, threads }
    }
}
