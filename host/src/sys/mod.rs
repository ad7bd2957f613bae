//! System calls that several crates need, behind safe types.

mod dax;
mod perf;
mod words;

pub use dax::is_dax;
pub use perf::{open_event, redirect_event};
pub use words::SharedWords;
