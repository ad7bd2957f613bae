//! The sensors, their simulators, and the one sampler that reads all sensors on one clock.
//!
//! There are three kinds of sensor. A [`Collector`] has counters that the sampler reads in an
//! instant. A [`Meter`] reports power on its own clock. A [`Probe`] costs too much to sample, and
//! is read only before and after a run.
//!
//! # Invariants
//!
//! - The sampler never waits for a device. A meter's own thread does all the waiting and parsing,
//!   and the sampler only empties a queue.
//! - A value that was not measured is missing, with its cause. It is never 0.
//! - Every reading from a simulator is marked as simulated.
//! - No message or log line quotes a password.
//!
//! A Powenetics is read in batches, 30 times a second, since waking for each packet is what costs
//! CPU time. The relay averages power and not voltage and current, since the product of two means
//! is not the mean of the product.

pub mod pdu;
pub mod powenetics;
pub mod simulate;

mod collector;
mod cpu;
mod interrupts;
mod ipmctl;
mod meter;
mod perf;
mod probe;
mod processes;
mod rapl;
mod sampler;

pub use collector::{Channel, Collector, Quantity, Reading};
pub use cpu::CpuTime;
pub use interrupts::Interrupts;
pub use ipmctl::Ipmctl;
pub use meter::{Coverage, Meter, Standstill};
pub use perf::{PerfCounters, PerfEnergy};
pub use probe::{Count, Probe};
pub use processes::ProcessTimes;
pub use rapl::Rapl;
pub use sampler::{Activity, Interval, Sampler, Window};

/// Seeded, so that a failure comes again.
#[cfg(test)]
fn property_config() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases: 128, rng_seed: RngSeed::Fixed(1), ..Config::default() }
}
