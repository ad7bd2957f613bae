//! Runs an unmodified program with the tracer preloaded, and gives its events as they come.

mod binary;
mod code;
mod listener;
mod recorder;
mod run;
#[allow(unsafe_code)]
mod shared;

pub use binary::obstacle;
pub use code::Code;
pub use listener::{Seen, Sink};
pub use recorder::Recorder;
pub use run::{Detail, Ended, Ending, Limit, Run, Tracer};

const DERANDOM: &[u8] = include_bytes!(env!("PMBENCH_DERANDOM"));
const LIBRARY: &[u8] = include_bytes!(env!("PMBENCH_PRELOAD"));
