//! Runs the shards of a sweep or a crash test as a Slurm job array. Slurm places and starts the
//! shards. This crate submits them, watches them, submits lost shards again, and cancels.
//!
//! # Invariants
//!
//! - A shard is an ordinary run of pmbench, with `--shard` and, after a loss, `--resume`.
//! - Whether a shard has finished is read from its folder, so no accounting database is needed.

mod array;
mod commands;
mod follow;
mod jobs;
mod request;
mod script;
mod watch;
mod work;

pub use array::Array;
pub use follow::{ArrayProgress, Event};
pub use work::Work;
