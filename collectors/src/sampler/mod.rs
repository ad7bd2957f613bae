//! Reads every collector at both edges of a window, and at an interval between,
//! and takes in what the meters have reported.

#[cfg(test)]
mod tests;
mod window;

use std::time::{Duration, Instant};

use anyhow::Result;
pub use window::{Interval, Window};

use crate::meter::Tally;
use crate::{Channel, Collector, Meter, Quantity, Reading};

/// A round of readings that takes longer was probably preempted halfway.
const MAX_EDGE_SKEW: Duration = Duration::from_micros(500);
const EDGE_ATTEMPTS: usize = 4;
const MAX_SLEEP: Duration = Duration::from_millis(250);

/// What goes on while a window is open. An error abandons the window.
pub trait Activity {
    /// Called right after the opening readings.
    fn begin(&mut self) -> Result<()> {
        Ok(())
    }

    /// Sleeps for at most `limit`. Returns true as soon as the activity has
    /// ended, which closes the window.
    fn sleep(&mut self, limit: Duration) -> Result<bool>;
}

/// Runs in the caller's thread and keeps three rounds of readings, however
/// long the window is.
pub struct Sampler<'a> {
    collectors: Vec<(&'a mut dyn Collector, usize)>,
    meters: &'a mut [Meter],
    /// Those of the collectors, then those of the meters.
    channels: Vec<Channel>,
    counters: usize,
    interval: Duration,
}

impl<'a> Sampler<'a> {
    pub fn new(
        collectors: impl IntoIterator<Item = &'a mut dyn Collector>,
        meters: &'a mut [Meter],
        interval: Duration,
    ) -> Self {
        let mut channels = Vec::new();
        let count = |collector: &'a mut dyn Collector| {
            let own = collector.channels();
            channels.extend_from_slice(&own);
            (collector, own.len())
        };
        let collectors = collectors.into_iter().map(count).collect();
        let counters = channels.len();
        channels.extend(meters.iter().flat_map(Meter::channels));
        Self { collectors, meters, channels, counters, interval }
    }

    /// Samples until `activity` ends, or for `limit`. `observe` sees each interval.
    pub fn measure(
        &mut self,
        limit: Option<Duration>,
        activity: &mut dyn Activity,
        mut observe: impl FnMut(&Interval) -> Result<()>,
    ) -> Result<Window> {
        let mut after = vec![Ok(0.0); self.counters];
        // Faults and reports from before the window are not its business.
        self.read(&mut after);
        self.meters.iter_mut().for_each(|meter| meter.drain(|_| {}));
        let start = self.read_edge(&mut after, &mut []);
        activity.begin()?;
        // Each entry is the opening reading, until a fault replaces it.
        let mut opening = after.clone();
        let (mut before, mut previous, mut rates) = (after.clone(), start, Vec::new());
        let mut tallies: Vec<_> =
            self.meters.iter().map(|meter| Tally::new(meter, start)).collect();
        loop {
            // Merge a short last interval into the one before it.
            let next = self.next_round(start, previous);
            let end =
                limit.map(|limit| start + limit).filter(|&end| next + self.interval / 2 > end);
            let last = sleep_until(end.unwrap_or(next), activity)? || end.is_some();
            let now =
                if last { self.read_edge(&mut after, &mut opening) } else { self.read(&mut after) };
            keep_faults(&after, &mut opening);

            let seconds = (now - previous).as_secs_f64();
            rates.clear();
            let readings = self.channels.iter().zip(before.iter().zip(&after));
            rates.extend(readings.enumerate().map(|(at, (channel, (from, to)))| {
                (at, growth(channel, from, to).ok().map(|sum| channel.quantity.rate(sum, seconds)))
            }));
            rates.retain(|&(at, _)| !self.channels[at].is_total_only);
            self.take_reports(&mut tallies, now, &mut rates);
            observe(&Interval {
                elapsed: now - start,
                seconds,
                channels: &self.channels,
                rates: &rates,
            })?;
            if last {
                return Ok(self.close(&opening, &after, tallies, start, now));
            }
            std::mem::swap(&mut before, &mut after);
            previous = now;
        }
    }

    fn take_reports(
        &mut self,
        tallies: &mut [Tally],
        now: Instant,
        rates: &mut Vec<(usize, Option<f64>)>,
    ) {
        let mut first = self.counters;
        for (meter, tally) in self.meters.iter_mut().zip(tallies) {
            meter.drain(|message| tally.add(message));
            rates.extend((first..).zip(tally.take_recent(now)));
            first += tally.width();
        }
    }

    fn close(
        &self,
        opening: &[Reading],
        closing: &[Reading],
        tallies: Vec<Tally>,
        start: Instant,
        end: Instant,
    ) -> Window {
        let readings = self.channels.iter().zip(opening.iter().zip(closing));
        let mut amounts: Vec<_> =
            readings.map(|(channel, (from, to))| growth(channel, from, to)).collect();
        let mut meters = Vec::new();
        for tally in tallies {
            let (joules, coverage) = tally.close(end);
            amounts.extend(joules);
            meters.push(coverage);
        }
        let amounts = self.channels.iter().cloned().zip(amounts).collect();
        Window { seconds: (end - start).as_secs_f64(), amounts, meters }
    }

    /// Rounds keep to a grid; after a delay, the missed ones are dropped.
    fn next_round(&self, start: Instant, previous: Instant) -> Instant {
        let rounds = (previous - start).div_duration_f64(self.interval).round();
        start + self.interval.mul_f64(rounds + 1.0)
    }

    fn read(&mut self, mut readings: &mut [Reading]) -> Instant {
        let now = Instant::now();
        for (collector, channels) in &mut self.collectors {
            let (own, rest) = readings.split_at_mut(*channels);
            collector.read(now, own);
            readings = rest;
        }
        now
    }

    /// Reads until one round is quick enough to count as one instant.
    fn read_edge(&mut self, readings: &mut [Reading], faults: &mut [Reading]) -> Instant {
        for _ in 1..EDGE_ATTEMPTS {
            let now = self.read(readings);
            if now.elapsed() < MAX_EDGE_SKEW {
                return now;
            }
            keep_faults(readings, faults);
        }
        self.read(readings)
    }
}

/// Whether the activity ended before `due`.
fn sleep_until(due: Instant, activity: &mut dyn Activity) -> Result<bool> {
    loop {
        if activity.sleep(due.saturating_duration_since(Instant::now()).min(MAX_SLEEP))? {
            return Ok(true);
        }
        if Instant::now() >= due {
            return Ok(false);
        }
    }
}

fn keep_faults(readings: &[Reading], kept: &mut [Reading]) {
    for (reading, kept) in readings.iter().zip(kept) {
        if reading.is_err() && kept.is_ok() {
            kept.clone_from(reading);
        }
    }
}

fn growth(channel: &Channel, before: &Reading, after: &Reading) -> Reading {
    let (before, after) = (before.clone()?, after.clone()?);
    if after < before {
        Err(format!("{} counted backwards; run again", channel.name))
    } else if after == before && channel.quantity == Quantity::Joules {
        // A running machine does not draw 0 W.
        Err(format!("{} did not count; choose another `sweep.energy_domain`", channel.name))
    } else {
        Ok(after - before)
    }
}
