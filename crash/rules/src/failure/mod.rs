//! What a recovery has read, held against what came before the crash: the races and semantic
//! bugs of XFDetector (Liu et al., ASPLOS 2020), and the robustness of PSan (Gorjiara et al., PLDI 2022).

mod consistency;
mod history;
mod reading;
mod robustness;
#[cfg(test)]
mod tests;
mod words;

use pmbench_model::{Choice, FailurePoint};
use rustc_hash::FxHashSet;

pub use consistency::{Inconsistency, Race};
pub use history::History;
pub use reading::{Observation, Reading};
pub use robustness::{Violation, Window};

use history::Atom;

/// Stores are atomic up to this many aligned bytes, which these rules call a word.
const WORD_BYTES: u64 = pmbench_model::ATOM_BYTES;

/// One image at one failure point of a history.
pub struct Crash<'a> {
    history: &'a History,
    event: u64,
    /// By their orders.
    in_flight: FxHashSet<u64>,
    absent: FxHashSet<u64>,
}

impl<'a> Crash<'a> {
    pub fn new(history: &'a History, at: &FailurePoint, image: &Choice) -> Self {
        let in_flight =
            at.units().iter().flat_map(|unit| &unit.stores).map(|store| store.order).collect();
        Self {
            history,
            event: at.site.event,
            in_flight,
            absent: at.absent(image).map(|store| store.order).collect(),
        }
    }

    /// The power fails just before this one.
    pub fn event(&self) -> u64 {
        self.event
    }

    /// What a recovery has seen of the crash before this one: the bytes for which this image has no store.
    pub fn inherited(&self, observations: &[Observation]) -> Vec<Observation> {
        let older = observations.iter().map(|seen| {
            let stored = self.present(seen.word).fold(0, |bytes, atom| bytes | atom.bytes);
            Observation { bytes: seen.bytes & !stored, ..*seen }
        });
        older.filter(|seen| seen.bytes != 0).collect()
    }

    /// The stores to a word before the crash and after its last untraced change, in order.
    fn made(&self, word: u64) -> impl DoubleEndedIterator<Item = &'a Atom> + Clone + use<'a> {
        self.history.word_before(word, self.event).1.iter()
    }

    /// What a word held before the stores of [`Self::made`].
    fn first_value(&self, word: u64) -> u64 {
        self.history.word_before(word, self.event).0
    }

    fn present(&self, word: u64) -> impl DoubleEndedIterator<Item = &'a Atom> {
        self.made(word).filter(|atom| !self.absent.contains(&atom.order))
    }
}
