use anyhow::{Context, bail};

use super::*;

/// A counter whose reading is a function of the sampler's own clock.
struct Counter<F>(&'static str, Instant, F);

fn counter(name: &'static str, joules: impl FnMut(f64) -> Reading) -> impl Collector {
    Counter(name, Instant::now(), joules)
}

impl<F: FnMut(f64) -> Reading> Collector for Counter<F> {
    fn channels(&self) -> Vec<Channel> {
        vec![Channel::new(self.0, Quantity::Joules)]
    }

    fn read(&mut self, now: Instant, readings: &mut [Reading]) {
        readings[0] = self.2((now - self.1).as_secs_f64());
    }
}

/// Sleeps, and then asks a function whether it has ended.
struct Until(fn() -> Result<bool>);

impl Activity for Until {
    fn sleep(&mut self, limit: Duration) -> Result<bool> {
        std::thread::sleep(limit);
        self.0()
    }
}

const INTERVAL: Duration = Duration::from_millis(10);
const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn the_intervals_tile_the_window() {
    let mut steady = counter("steady", |seconds| Ok(50.0 * seconds));
    let (mut seconds, mut joules) = (0.0, 0.0);
    let mut sampler = Sampler::new([&mut steady as _], &mut [], INTERVAL);
    let window = sampler.measure(Some(INTERVAL * 5), &mut Until(|| Ok(false)), |interval| {
        seconds += interval.seconds;
        joules += interval.rates().next().unwrap().1.context("no rate")? * interval.seconds;
        Ok(())
    });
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
        counter("flaky", |s| if broken.take() { Err("unplugged".into()) } else { Ok(s) });
    let mut stuck = counter("stuck", |_| Ok(7.0));
    let mut sound = counter("sound", Ok);
    let mut first = true;
    let mut sampler =
        Sampler::new([&mut flaky as _, &mut stuck as _, &mut sound as _], &mut [], INTERVAL);
    let window = sampler.measure(Some(INTERVAL * 30), &mut Until(|| Ok(false)), |_| {
        broken.set(std::mem::take(&mut first));
        Ok(())
    });
    let window = window.unwrap();
    assert_eq!(window.amount("flaky"), Err("unplugged".into()));
    assert!(window.amount("stuck").unwrap_err().contains("did not count"));
    assert!(window.amount("sound").is_ok());
}

#[test]
fn an_activity_ends_or_abandons_the_window_without_waiting_for_a_round() {
    let measure =
        |ended| Sampler::new([], &mut [], HOUR).measure(None, &mut Until(ended), |_| Ok(()));
    assert!(measure(|| Ok(true)).unwrap().seconds < HOUR.as_secs_f64());
    assert_eq!(measure(|| bail!("stop")).unwrap_err().to_string(), "stop");
}
