//! What there is to choose from: two ladders of limits.
//!
//! On one, threads copy for themselves, and its top is to have no limit. On the other, workers copy.

use crate::Strategy;

const LIMITS: [u32; 12] = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64];

/// What is known of the writers without measuring them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Load {
    /// How many threads have written lately.
    pub(crate) threads: u32,
    /// The most workers that there can be. It is 0 if no writer is remote.
    pub(crate) max_workers: u32,
}

impl Load {
    /// Among busy neighbours a count misses some threads, so a small fall is no change.
    pub(super) fn differs_from(self, earlier: Self) -> bool {
        let has_grown = 2 * self.threads >= 3 * earlier.threads;
        let has_shrunk = 2 * self.threads <= earlier.threads;
        has_grown || has_shrunk || self.max_workers != earlier.max_workers
    }
}

/// A number is a place in `LIMITS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Choice {
    Direct,
    Semaphore(usize),
    Workqueue(usize),
}

impl Choice {
    pub(crate) const COUNT: usize = 1 + 2 * LIMITS.len();

    /// The simplest first. Of choices that do equally well, the first is taken.
    pub(crate) fn all() -> impl Iterator<Item = Self> + Clone {
        (0..Self::COUNT).map(Self::from_index)
    }

    #[inline]
    pub(crate) fn from_index(index: usize) -> Self {
        match index {
            0 => Self::Direct,
            _ if index <= LIMITS.len() => Self::Semaphore(index - 1),
            _ => Self::Workqueue(index - 1 - LIMITS.len()),
        }
    }

    pub(crate) fn index(self) -> usize {
        match self {
            Self::Direct => 0,
            Self::Semaphore(rung) => 1 + rung,
            Self::Workqueue(rung) => 1 + LIMITS.len() + rung,
        }
    }

    pub(crate) fn strategy(self) -> Strategy {
        match self {
            Self::Direct => Strategy::None,
            Self::Semaphore(rung) => Strategy::Semaphore { limit: LIMITS[rung] },
            Self::Workqueue(rung) => Strategy::Workqueue { limit: LIMITS[rung] },
        }
    }

    pub(super) fn uses_workers(self) -> bool {
        matches!(self, Self::Workqueue(_))
    }

    /// A limit that lets all threads in is no limit.
    pub(super) fn own_copy(rung: usize, load: Load) -> Self {
        match LIMITS.get(rung) {
            Some(&limit) if limit < load.threads => Self::Semaphore(rung),
            _ => Self::Direct,
        }
    }

    /// `None` if there cannot be that many workers, or if some would have nothing to do.
    pub(super) fn workers(rung: usize, load: Load) -> Option<Self> {
        let limit = *LIMITS.get(rung)?;
        (limit <= load.max_workers.min(load.threads)).then_some(Self::Workqueue(rung))
    }

    pub(super) fn higher(self, load: Load) -> Option<Self> {
        match self {
            Self::Direct => None,
            Self::Semaphore(rung) => Some(Self::own_copy(rung + 1, load)),
            Self::Workqueue(rung) => Self::workers(rung + 1, load),
        }
    }

    pub(super) fn lower(self, load: Load) -> Option<Self> {
        match self {
            Self::Direct => {
                LIMITS.iter().rposition(|&limit| limit < load.threads).map(Self::Semaphore)
            }
            Self::Semaphore(rung) => rung.checked_sub(1).map(Self::Semaphore),
            Self::Workqueue(rung) => rung.checked_sub(1).map(Self::Workqueue),
        }
    }
}
