//! From a trace to findings: it has a [`Subject`] recover the crash images of each
//! operation, and holds the states against the operation's [`Promise`].
//! It knows nothing of guests or of file systems.

pub mod inspect;
pub mod stored;

mod blame;
mod breach;
mod explore;
mod judge;
mod options;
mod subject;

pub use judge::{Checked, Examined, check};
pub use options::{Options, Strategy};
pub use subject::{Isolation, Outcome, Promise, Recovery, Subject};

#[cfg(test)]
mod tests;
