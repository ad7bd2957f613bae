//! What a program says about its accesses: transactions, annotations and synchronization.

/// Bytes of PM. It is empty where a note has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Span {
    pub address: u64,
    pub bytes: u64,
}

/// The format stores these by their numbers, so a new one goes to the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    /// Of the outermost transaction of libpmemobj.
    TxBegin,
    TxCommit,
    TxAbort,
    /// The transaction has logged the first span.
    TxAdd,
    /// The first span is a new object, which needs no log.
    Allocate,
    /// The first span is freed; in a transaction, when that commits.
    Free,
    /// No recovery relies on the first span.
    Volatile,
    EpochBegin,
    EpochEnd,
    StrandBegin,
    StrandEnd,
    StrandJoin,
    RoiBegin,
    RoiEnd,
    SkipBegin,
    SkipEnd,
    /// The first span says whether the second is valid, or all PM if that is empty.
    CommitVariable,
    /// The first span must be persistent before the second.
    Order,
    ChecksumBegin,
    ChecksumValid,
    ChecksumInvalid,
    /// What the thread has done happens before each later `Acquire` of the same
    /// token. That is the address of the first span.
    Release,
    Acquire,
}

impl Span {
    pub const EVERYTHING: Self = Self { address: 0, bytes: u64::MAX };

    pub fn new(address: u64, bytes: u64) -> Self {
        Self { address, bytes }
    }

    pub fn end(self) -> u64 {
        self.address.saturating_add(self.bytes)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.address.max(other.address) < self.end().min(other.end())
    }

    /// Each block that it touches: its address, and a bit for each byte. Blocks have up to 64 bytes.
    pub fn blocks(self, block_bytes: u64) -> impl Iterator<Item = (u64, u64)> {
        let (mut start, end) = (self.address, self.end());
        std::iter::from_fn(move || {
            let skipped = start % block_bytes;
            let bytes = (end - start).min(block_bytes - skipped);
            let block = start - skipped;
            start += bytes;
            (bytes > 0).then(|| (block, u64::MAX >> (64 - bytes) << skipped))
        })
    }
}

impl Note {
    pub const ALL: [(Self, &'static str); 23] = [
        (Self::TxBegin, "tx-begin"),
        (Self::TxCommit, "tx-commit"),
        (Self::TxAbort, "tx-abort"),
        (Self::TxAdd, "tx-add"),
        (Self::Allocate, "allocate"),
        (Self::Free, "free"),
        (Self::Volatile, "volatile"),
        (Self::EpochBegin, "epoch-begin"),
        (Self::EpochEnd, "epoch-end"),
        (Self::StrandBegin, "strand-begin"),
        (Self::StrandEnd, "strand-end"),
        (Self::StrandJoin, "strand-join"),
        (Self::RoiBegin, "roi-begin"),
        (Self::RoiEnd, "roi-end"),
        (Self::SkipBegin, "skip-begin"),
        (Self::SkipEnd, "skip-end"),
        (Self::CommitVariable, "commit-variable"),
        (Self::Order, "order"),
        (Self::ChecksumBegin, "checksum-begin"),
        (Self::ChecksumValid, "checksum-valid"),
        (Self::ChecksumInvalid, "checksum-invalid"),
        (Self::Release, "release"),
        (Self::Acquire, "acquire"),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    pub fn from_number(number: u64) -> Option<Self> {
        Some(Self::ALL.get(usize::try_from(number).ok()?)?.0)
    }
}
