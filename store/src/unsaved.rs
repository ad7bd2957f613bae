//! Results that exist only in memory.

use std::fmt;

/// The error of work that has found something, and could not store it or could not go on.
/// Whoever reports the error shows the result first, since that is its only copy.
pub struct Unsaved<T> {
    pub result: T,
    pub cause: anyhow::Error,
}

impl<T> fmt::Debug for Unsaved<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Debug::fmt(&self.cause, formatter)
    }
}

impl<T> fmt::Display for Unsaved<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:#}", self.cause)
    }
}

impl<T> std::error::Error for Unsaved<T> {}
