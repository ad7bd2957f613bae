//! Looks at a trace without any recovery.

mod images;
mod listing;

pub use images::{ImageOptions, save, write_images};
pub use listing::{Filter, Print, heuristics, list, state_at};
