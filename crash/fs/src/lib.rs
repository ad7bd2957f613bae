//! Crash-tests an unmodified file system, after Suvi (Werling, 2026): one guest
//! traces each test, and warm guests recover its crash images.

mod campaign;
mod config;
mod debug;
mod folder;
mod guest;
mod lab;
mod media;
mod promise;
mod record;
mod replay;
mod suite;

pub use campaign::{Campaign, Progress, Request, stored_report};
pub use config::is_config;
pub use folder::latest_folder;
pub use replay::{Replayed, replay};
pub use suite::Ace;

/// Says whether the user has asked to stop.
pub type MustStop = fn() -> bool;
