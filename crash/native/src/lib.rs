//! Runs an unmodified program or server with the tracer preloaded, and gives its events as they
//! come. It also says whose code each frame of a call stack is.
//!
//! # Invariants
//!
//! - A program that the tracer cannot enter, such as a statically linked one, is reported. It never
//!   passes as a program without stores.
//! - PMDK is trusted by the call stack, and not by its Valgrind requests. Those requests are a
//!   build option, and change which code PMDK runs. The program's own requests for volatile ranges
//!   are honoured, and the program is never told that Valgrind runs.

mod binary;
mod code;
mod ending;
mod files;
mod listener;
mod recorder;
mod seen;
mod server;
mod session;
#[allow(unsafe_code)]
mod shared;
mod tracer;

pub use binary::obstacle;
pub use code::{Code, is_foreign};
pub use ending::Ending;
pub use files::{FileEvent, TracedFiles, inode_of};
pub use listener::Sink;
pub use pmbench_channel::{FileAction, FileStatus, Inode, MAX_FILES, WantedLines, Writing};
pub use recorder::Recorder;
pub use seen::{Block, Seen};
pub use session::{Blocks, Ended, Limit, Run, Session};
pub use tracer::{Detail, Tracer};

const DERANDOM: &[u8] = include_bytes!(env!("PMBENCH_DERANDOM"));
const LIBRARY: &[u8] = include_bytes!(env!("PMBENCH_PRELOAD"));
