//! Types around what only the machine can do.

pub(crate) mod context;
pub(crate) mod entry;
pub(crate) mod executable;
pub(crate) mod loader;
pub(crate) mod lock;
pub(crate) mod mappings;
pub(crate) mod memory;
pub(crate) mod raw;
pub(crate) mod thread;
pub(crate) mod unwind;

mod runtime;
