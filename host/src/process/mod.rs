//! The one supervisor of child processes.
//!
//! A [`Child`] ends with its owner. A [`Supervisor`] ends all that is left when pmbench is
//! interrupted, and has a watchdog that does the same when pmbench is killed. Both find
//! the processes that have left their parent, group and session by an inherited mark.

mod child;
mod clock;
mod family;
mod output;
mod supervisor;

pub use child::{Child, Role, await_readable};
pub use clock::FamilyClock;
pub use family::{children_of, kill_with_descendants};
pub use output::{Capture, Output, Unfinished};
pub(crate) use supervisor::start_watchdog;
pub use supervisor::{Supervisor, WATCHDOG_COMMAND, watchdog_main};
