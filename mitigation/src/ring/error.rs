//! What can go wrong with a ring.

use std::fmt;

use super::format::VERSION;

/// Why a call on a ring has failed. Its text names the remedy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// No chunk is free until entries are released.
    Full,
    /// An entry does not fit into a chunk.
    TooLarge {
        /// The size of the entry's body.
        bytes: usize,
        /// The size of the largest body that fits.
        most: usize,
    },
    /// The layout is not valid. The text is the rule that it breaks.
    Layout(&'static str),
    /// The memory does not hold a chunk for each committer.
    TooFewChunks {
        /// The number of chunks that the memory holds.
        chunks: usize,
        /// The number of committers that were asked for.
        committers: u32,
    },
    /// The memory was never formatted, or its first page is damaged.
    NotARing,
    /// The ring has this version of the format, which is newer than the library.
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
