//! What a program did to persistent memory and to a disk, as a stream of events.
//! `docs/reference/formats.md` describes both formats that [`Reader`] takes.
//!
//! # Invariants
//!
//! - Every released version of the binary format stays readable.
//! - A damaged or truncated binary trace is an error. It is never read as a shorter trace.

pub mod plugin;

mod binary;
mod call;
mod chunks;
mod event;
mod files;
mod hypercall;
mod kallsyms;
mod note;
mod reader;
mod stacks;
mod vinter;
mod writer;

pub use call::CallKind;
pub use event::{Event, Fence, Flush, LINE_BYTES, Mark, Medium, Record, SECTOR_BYTES, Sizes};
pub use files::{Entry, FileId, POOL_NAME, stays_within};
pub use hypercall::Hypercall;
pub use kallsyms::Kallsyms;
pub use note::{Note, Span};
pub use reader::Reader;
pub use stacks::{Owner, Stack, Stacks, Symbol};
pub use writer::Writer;

#[cfg(test)]
mod tests;
