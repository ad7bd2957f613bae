//! Sensors, and the one sampler that reads them all on one clock.

mod collector;
mod cpu;
mod rapl;
mod sampler;

pub use collector::{Channel, Collector, Quantity, Reading};
pub use cpu::CpuTime;
pub use rapl::Rapl;
pub use sampler::{Interval, Sampler, Window};
