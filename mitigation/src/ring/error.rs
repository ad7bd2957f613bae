//! What can go wrong with a ring.

use std::fmt;

use super::format::VERSION;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// No chunk is free until entries are released.
    Full,
    TooLarge {
        bytes: usize,
        most: usize,
    },
    /// The rule that the layout breaks.
    Layout(&'static str),
    TooFewChunks {
        chunks: usize,
        committers: u32,
    },
    /// The memory was never formatted, or its first page is damaged.
    NotARing,
    LaterVersion(u64),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Full => write!(f, "the ring is full; release entries"),
            Self::TooLarge { bytes, most } => write!(
                f,
                "an entry has {bytes} bytes, and a chunk holds {most}; make the chunks larger"
            ),
            Self::Layout(rule) => write!(f, "{rule}"),
            Self::TooFewChunks { chunks, committers } => write!(
                f,
                "the memory holds {chunks} chunks, and {committers} committers need one each; make the chunks smaller"
            ),
            Self::NotARing => {
                write!(f, "the memory holds no ring, or its first page is damaged; format it")
            }
            Self::LaterVersion(version) => write!(
                f,
                "the ring has version {version}, and this library reads up to {VERSION}; upgrade it"
            ),
        }
    }
}

impl std::error::Error for Error {}
