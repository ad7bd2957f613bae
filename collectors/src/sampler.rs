//! Reads every collector at both edges of a window, and at an interval between.

use std::time::{Duration, Instant};

use crate::{Channel, Collector, Quantity, Reading};

/// A round of readings that takes longer was probably preempted halfway.
const MAX_EDGE_SKEW: Duration = Duration::from_micros(500);
const EDGE_ATTEMPTS: usize = 4;
const CHECK_PERIOD: Duration = Duration::from_millis(250);

/// Runs in the caller's thread and keeps three rounds of readings, however
/// long the window is.
pub struct Sampler<'a> {
    collectors: Vec<(&'a mut dyn Collector, usize)>,
    channels: Vec<Channel>,
    interval: Duration,
}

/// The time between two rounds of readings.
pub struct Interval<'a> {
    /// Its end, counted from the start of the window.
    pub elapsed: Duration,
    pub seconds: f64,
    channels: &'a [Channel],
    before: &'a [Reading],
    after: &'a [Reading],
}

impl Interval<'_> {
    /// By how much each channel grew, if that is known.
    pub fn amounts(&self) -> impl Iterator<Item = (&Channel, Option<f64>)> {
        let readings = self.before.iter().zip(self.after);
        self.channels
            .iter()
            .zip(readings)
            .map(|(channel, (before, after))| (channel, growth(channel, before, after).ok()))
    }
}

/// By how much each channel grew between the two edges.
#[derive(Clone, Debug)]
pub struct Window {
    pub seconds: f64,
    /// A channel that failed at any time in the window has no amount.
    pub amounts: Vec<(Channel, Reading)>,
}

impl Window {
    pub fn amount(&self, name: &str) -> Reading {
        let found = self.amounts.iter().find(|(channel, _)| channel.name == name);
        found.map_or_else(|| Err(format!("{name} was not sampled")), |(_, amount)| amount.clone())
    }

    /// The amount per second, which for energy is watts.
    pub fn per_second(&self, name: &str) -> Reading {
        Ok(self.amount(name)? / self.seconds)
    }
}

impl<'a> Sampler<'a> {
    pub fn new(
        collectors: impl IntoIterator<Item = &'a mut dyn Collector>,
        interval: Duration,
    ) -> Self {
        let mut sampler = Self { collectors: Vec::new(), channels: Vec::new(), interval };
        for collector in collectors {
            let channels = collector.channels();
            sampler.collectors.push((collector, channels.len()));
            sampler.channels.extend(channels);
        }
        sampler
    }

    /// Samples for `duration`. `observe` sees each interval as it ends. `check`
    /// is asked before each round and at least every quarter second. An error
    /// from either abandons the window.
    pub fn measure<E>(
        &mut self,
        duration: Duration,
        mut check: impl FnMut() -> Result<(), E>,
        mut observe: impl FnMut(&Interval) -> Result<(), E>,
    ) -> Result<Window, E> {
        let mut after = vec![Ok(0.0); self.channels.len()];
        // Faults from before the window are not its business.
        self.read(&mut after);
        let start = self.read_edge(&mut after, &mut []);
        // Each entry is the opening reading, until a fault replaces it.
        let mut opening = after.clone();
        let mut before = after.clone();
        let mut previous = start;
        let end = start + duration;
        loop {
            // Merge a short last interval into the one before it.
            let next = self.next_round(start, previous);
            let last = next + self.interval / 2 > end;
            let due = if last { end } else { next };
            sleep_until(due, &mut check)?;
            let now =
                if last { self.read_edge(&mut after, &mut opening) } else { self.read(&mut after) };
            keep_faults(&after, &mut opening);
            observe(&Interval {
                elapsed: now - start,
                seconds: (now - previous).as_secs_f64(),
                channels: &self.channels,
                before: &before,
                after: &after,
            })?;
            if last {
                let readings = self.channels.iter().zip(opening.iter().zip(&after));
                let amounts = readings.map(|(c, (from, to))| (c.clone(), growth(c, from, to)));
                return Ok(Window {
                    seconds: (now - start).as_secs_f64(),
                    amounts: amounts.collect(),
                });
            }
            std::mem::swap(&mut before, &mut after);
            previous = now;
        }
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

fn sleep_until<E>(due: Instant, check: &mut impl FnMut() -> Result<(), E>) -> Result<(), E> {
    loop {
        let left = due.saturating_duration_since(Instant::now());
        std::thread::sleep(left.min(CHECK_PERIOD));
        check()?;
        if left <= CHECK_PERIOD {
            return Ok(());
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

#[cfg(test)]
mod tests {
    use super::*;

    /// A meter whose reading is a function of the sampler's own clock.
    struct Meter<F>(&'static str, Instant, F);

    fn meter(name: &'static str, joules: impl FnMut(f64) -> Reading) -> impl Collector {
        Meter(name, Instant::now(), joules)
    }

    impl<F: FnMut(f64) -> Reading> Collector for Meter<F> {
        fn channels(&self) -> Vec<Channel> {
            vec![Channel::new(self.0, Quantity::Joules)]
        }

        fn read(&mut self, now: Instant, readings: &mut [Reading]) {
            readings[0] = self.2((now - self.1).as_secs_f64());
        }
    }

    const INTERVAL: Duration = Duration::from_millis(10);

    #[test]
    fn the_intervals_tile_the_window() {
        let mut steady = meter("steady", |seconds| Ok(50.0 * seconds));
        let (mut seconds, mut joules) = (0.0, 0.0);
        let mut sampler = Sampler::new([&mut steady as _], INTERVAL);
        let window = sampler.measure(
            INTERVAL * 5,
            || Ok(()),
            |interval| {
                seconds += interval.seconds;
                joules += interval.amounts().next().unwrap().1.ok_or(())?;
                Ok::<_, ()>(())
            },
        );
        let window = window.unwrap();
        assert!(window.seconds >= 0.05);
        assert!((window.seconds - seconds).abs() < 1e-9);
        assert!((window.amount("steady").unwrap() - joules).abs() < 1e-9);
        assert!((window.per_second("steady").unwrap() - 50.0).abs() < 1e-6);
    }

    #[test]
    fn a_passing_fault_or_a_standstill_empties_that_channel_only() {
        let broken = std::cell::Cell::new(false);
        let mut flaky =
            meter("flaky", |s| if broken.take() { Err("unplugged".into()) } else { Ok(s) });
        let mut stuck = meter("stuck", |_| Ok(7.0));
        let mut sound = meter("sound", Ok);
        let mut first = true;
        let mut sampler =
            Sampler::new([&mut flaky as _, &mut stuck as _, &mut sound as _], INTERVAL);
        let window = sampler.measure(
            INTERVAL * 5,
            || Ok(()),
            |_| {
                broken.set(std::mem::take(&mut first));
                Ok::<_, ()>(())
            },
        );
        let window = window.unwrap();
        assert_eq!(window.amount("flaky"), Err("unplugged".into()));
        assert!(window.amount("stuck").unwrap_err().contains("did not count"));
        assert!(window.amount("sound").is_ok());
    }

    #[test]
    fn a_check_abandons_the_window_without_waiting_for_a_round() {
        let hour = Duration::from_secs(3600);
        let outcome = Sampler::new([], hour).measure(hour, || Err("stop"), |_| Ok(()));
        assert_eq!(outcome.unwrap_err(), "stop");
    }
}
