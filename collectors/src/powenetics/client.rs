//! The collector's end of a relay.

use std::io::{ErrorKind, Read};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::relay::{self, Average, Line, MAX_LINE};
use crate::meter::{Report, Source, Timing, beginning, with_total};

const TIMEOUT: Duration = Duration::from_millis(1500);
const RETRY: Duration = Duration::from_millis(250);
/// With the size of the buffer, this bounds what a flood of lines can cost.
const MIN_PAUSE: Duration = Duration::from_millis(20);

pub(super) const TIMING: Timing = Timing {
    lag: Duration::from_millis(105),
    patience: Duration::from_millis(600),
    start_limit: TIMEOUT.saturating_mul(2),
};

pub(super) struct Client {
    address: String,
    link: Option<Link>,
}

struct Link {
    stream: TcpStream,
    pending: Vec<u8>,
    greeted: bool,
    last_line: Instant,
    last_average: Option<Instant>,
}

impl Client {
    pub(super) fn new(address: &str) -> Self {
        Self { address: address.into(), link: None }
    }
}

impl Source for Client {
    fn poll(&mut self) -> Result<Vec<Report>> {
        let mut link = self.link.take().map_or_else(|| Link::open(&self.address), Ok)?;
        let lines = link.read().with_context(|| format!("the relay at {}", self.address))?;
        let link = self.link.insert(link);
        let mut averages = Vec::new();
        for line in lines {
            match line {
                Line::Average(average) => averages.push(average),
                Line::Fault { error } => {
                    link.last_average = None;
                    bail!(
                        "the relay at {} says: {}",
                        self.address,
                        String::from_iter(error.chars().take(200))
                    );
                }
            }
        }
        Ok(link.place(averages, Instant::now()))
    }

    fn due(&self, last: Instant) -> Instant {
        last + if self.link.is_some() { MIN_PAUSE } else { RETRY }
    }
}

impl Link {
    fn open(address: &str) -> Result<Self> {
        log::debug!("connecting to the relay at {address}");
        let connect = || {
            let mut result = Err(ErrorKind::NotFound.into());
            for candidate in address.to_socket_addrs()?.take(2) {
                result = result.or_else(|_| TcpStream::connect_timeout(&candidate, TIMEOUT));
            }
            result
        };
        let stream = connect().map_err(|error| {
            anyhow!(
                "cannot reach {address}: {error}; run `pmbench meter serve --listen ADDRESS` there"
            )
        })?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self {
            stream,
            pending: Vec::new(),
            greeted: false,
            last_line: Instant::now(),
            last_average: None,
        })
    }

    fn read(&mut self) -> Result<Vec<Line>> {
        let mut buffer = [0; 4 * MAX_LINE];
        match self.stream.read(&mut buffer) {
            Ok(0) => bail!("it closed the connection"),
            Ok(len) => self.pending.extend_from_slice(&buffer[..len]),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error.into()),
        }
        let whole = self.pending.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
        let mut lines = Vec::new();
        for line in self.pending[..whole].split_inclusive(|&byte| byte == b'\n') {
            if std::mem::replace(&mut self.greeted, true) {
                lines.push(relay::decode(line)?);
            } else {
                relay::check_greeting(line)?;
            }
            self.last_line = Instant::now();
        }
        self.pending.drain(..whole);
        ensure!(self.pending.len() <= MAX_LINE, "it sent a line of over {MAX_LINE} bytes");
        ensure!(self.last_line.elapsed() < TIMEOUT, "it is silent; check the network");
        Ok(lines)
    }

    /// Spreads averages that arrived together over our own time since the last ones.
    fn place(&mut self, averages: Vec<Average>, now: Instant) -> Vec<Report> {
        if averages.is_empty() {
            return Vec::new();
        }
        let seconds: f64 = averages.iter().map(|average| average.seconds).sum();
        let mut cursor =
            beginning(self.last_average.replace(now), now, Duration::from_secs_f64(seconds));
        let length = now - cursor;
        let report = |average: Average| {
            let from = cursor;
            cursor = now.min(from + length.mul_f64(average.seconds / seconds));
            let (packets, simulated) = (Some((average.packets, average.lost)), average.simulated);
            Report { from, to: cursor, watts: with_total(&average.watts), packets, simulated }
        };
        let mut reports: Vec<_> = averages.into_iter().map(report).collect();
        // Rounding must not leave a gap.
        reports.last_mut().into_iter().for_each(|last| last.to = now);
        reports
    }
}
