//! What a power failure could leave of a trace. `docs/reference/crash/models.md` defines the
//! models.
//!
//! [`InFlight`] says when a store becomes persistent. A [`Replay`] adds the data, and at each
//! [`Site`] it can give a [`FailurePoint`], from which crash images are chosen.
//!
//! # Invariants
//!
//! - [`InFlight`] is the only code that decides when a store is persistent. Its user chooses what
//!   to remember of a store: the data for crash images, and only the place for the rules and the
//!   heuristics. So `crash check` pays for no data, and no rule can disagree with a crash image.
//!   Tests compare the models with brute force, and the rules and the heuristics with the models.
//! - A crash image is a shared base and its changed lines. The base is a persistent map of pages.
//!   The hash is a sum, from which a changed line is taken out and put in again. So images cost
//!   only what they change, need no reflinks, and are told apart before they are made. Loading an
//!   image punches out the guest's device, and writes the pages that are not zero.
//! - A program's files are one medium. Each file has a range of one address space, and an image has
//!   the files' lengths and paths. So the model, the rules and the corpus need not know of files,
//!   and a crash hits all files at one instant.
//! - The same trace and seed give the same crash images.

mod files;
mod image;
mod lines;
mod mirror;
mod persistence;
mod point;
mod replay;
mod select;
mod sites;
mod snapshot;
mod unit;

use strum::{IntoStaticStr, VariantArray};

pub use files::Files;
pub use image::{CrashImage, Digest, Image, PAGE_BYTES};
pub use lines::LineSet;
pub use mirror::{Mirror, Portable, list_folder};
pub use persistence::{ATOM_BYTES, FlushOutcome, InFlight, Line, Remembered, is_ordering_point};
pub use point::{Choice, FailurePoint};
pub use replay::Replay;
pub use select::{Search, Selection};
pub use sites::{Site, SiteKind, Walk};
pub use unit::{Pending, Unit, UnitId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Model {
    /// Each cache line keeps a prefix of its own stores.
    #[default]
    Px86,
    /// A subset of the lines, all cut at one prefix of the cached stores.
    Suvi,
    /// Caches are persistent.
    Eadr,
}

impl Model {
    pub const ALL: &[Self] = Self::VARIANTS;

    pub fn name(self) -> &'static str {
        self.into()
    }
}

#[cfg(test)]
mod tests;
