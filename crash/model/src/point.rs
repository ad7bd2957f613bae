//! One moment of a trace: a persistent base, and the versions that each line or sector may have.

use pmbench_trace::{LINE_BYTES, Medium, Span, Stack};

use crate::image::digest_of;
use crate::{CrashImage, Digest, Image, LineSet, Model, Site};

/// An atomic piece of a store or of a disk write that is not yet persistent.
#[derive(Clone, Copy, Debug)]
pub struct Pending {
    pub event: u64,
    pub stack: Stack,
    pub address: u64,
    pub bytes: u16,
    pub non_temporal: bool,
    /// Whether the next fence makes it persistent.
    pub is_bound: bool,
    /// Its place among all such pieces.
    pub order: u64,
}

/// A cache line or a sector. Its version `n` is what it holds after `n` of its stores.
#[derive(Clone, Debug)]
pub struct Unit {
    pub medium: Medium,
    pub address: u64,
    pub stores: Vec<Pending>,
    versions: Vec<u8>,
    pub(crate) digests: Vec<Digest>,
}

#[derive(Clone, Debug)]
pub struct FailurePoint {
    pub site: Site,
    pub(crate) model: Model,
    base: Image,
    pub(crate) units: Vec<Unit>,
    /// No cut lies before this order.
    pub(crate) executed: u64,
}

/// A crash image, as a version for each unit of its failure point.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    versions: Box<[u32]>,
    digest: Digest,
}

impl Unit {
    pub(crate) fn new<'a>(
        medium: Medium,
        address: u64,
        base: &[u8],
        stores: impl Iterator<Item = (Pending, &'a [u8])>,
    ) -> Self {
        let mut versions = base.to_vec();
        let stores = Vec::from_iter(stores.map(|(store, data)| {
            let start = versions.len();
            versions.extend_from_within(start - base.len()..);
            versions[start + (store.address - address) as usize..][..data.len()]
                .copy_from_slice(data);
            store
        }));
        let digests =
            versions.chunks(base.len()).map(|unit| digest_of(medium, address, unit)).collect();
        Self { medium, address, stores, versions, digests }
    }

    pub fn version(&self, number: usize) -> &[u8] {
        let bytes = self.versions.len() / self.digests.len();
        &self.versions[number * bytes..][..bytes]
    }

    /// Whether a recovery that reads those bytes may depend on its version.
    pub fn is_read(&self, read: &LineSet) -> bool {
        self.medium == Medium::Disk || read.bytes(self.address) & self.stored_bytes() != 0
    }

    /// A bit for each byte of a line that its stores write.
    pub fn stored_bytes(&self) -> u64 {
        let spans = self.stores.iter().map(|store| Span::new(store.address, store.bytes.into()));
        spans.flat_map(|span| span.blocks(LINE_BYTES)).fold(0, |all, (_, bytes)| all | bytes)
    }

    /// Of those bytes of a line that have a bit in `bytes`.
    pub(crate) fn digest_of(&self, version: usize, bytes: u64) -> Digest {
        if bytes == u64::MAX {
            return self.digests[version];
        }
        let line = self.version(version);
        let seen: [u8; LINE_BYTES as usize] =
            std::array::from_fn(|at| if bytes >> at & 1 == 1 { line[at] } else { 0 });
        digest_of(self.medium, self.address, &seen)
    }

    /// The stores after a version that change the unit.
    fn changes_after(&self, version: u32) -> impl Iterator<Item = &Pending> {
        let is_change = self.digests.windows(2).map(|pair| pair[0] != pair[1]);
        let stores = self.stores.iter().zip(is_change).skip(version as usize);
        stores.filter_map(|(store, is_change)| is_change.then_some(store))
    }
}

impl FailurePoint {
    pub(crate) fn new(
        site: Site,
        model: Model,
        base: Image,
        units: impl Iterator<Item = Unit>,
        executed: u64,
    ) -> Self {
        let mut units = Vec::from_iter(units.filter(|unit| unit.changes_after(0).next().is_some()));
        units.sort_unstable_by_key(|unit| (unit.medium, unit.address));
        Self { site, model, base, units, executed }
    }

    /// In the order of their addresses, without those whose stores change nothing.
    pub fn units(&self) -> &[Unit] {
        &self.units
    }

    /// The image that loses the most.
    pub fn nothing(&self) -> Choice {
        self.choose(self.units.iter().map(|_| 0))
    }

    /// The image that loses nothing: what the running program sees.
    pub fn everything(&self) -> Choice {
        self.choose(self.units.iter().map(|unit| unit.stores.len() as u32))
    }

    pub fn image(&self, choice: &Choice) -> CrashImage {
        let changed = self.units.iter().zip(&choice.versions).filter(|(_, version)| **version > 0);
        let change = |(unit, &version): (&Unit, &u32)| {
            (unit.medium, unit.address, unit.version(version as usize).into())
        };
        let (base, changes) = (self.base.clone(), changed.map(change).collect());
        CrashImage { base, changes, digest: choice.digest }
    }

    /// The indices of the units that differ from [`FailurePoint::everything`].
    pub fn incomplete(&self, choice: &Choice) -> Vec<usize> {
        let differs = |&at: &usize| {
            let digests = &self.units[at].digests;
            digests.last() != Some(&digests[choice.versions[at] as usize])
        };
        (0..self.units.len()).filter(differs).collect()
    }

    /// The stores to the unit at `index` that the image lacks, unless they change nothing.
    pub fn lost(&self, choice: &Choice, index: usize) -> impl Iterator<Item = &Pending> {
        self.units[index].changes_after(choice.versions[index])
    }

    /// All the stores in flight that the image lacks, whether or not they change anything.
    pub fn absent<'a>(&'a self, choice: &'a Choice) -> impl Iterator<Item = &'a Pending> {
        let units = self.units.iter().zip(&choice.versions);
        units.flat_map(|(unit, &version)| &unit.stores[version as usize..])
    }

    /// With every unit complete but those at `kept`, which is sorted. Only px86 allows all such images.
    pub fn losing_only(&self, choice: &Choice, kept: &[usize]) -> Choice {
        self.choose(self.units.iter().enumerate().map(|(at, unit)| {
            if kept.binary_search(&at).is_ok() {
                choice.versions[at]
            } else {
                unit.stores.len() as u32
            }
        }))
    }

    /// Whether the image has a non-temporal store that is still in flight.
    pub fn has_non_temporal(&self, choice: &Choice) -> bool {
        let mut units = self.units.iter().zip(&choice.versions);
        units.any(|(unit, &version)| {
            unit.stores[..version as usize].iter().any(|store| store.non_temporal)
        })
    }

    pub(crate) fn choose(&self, versions: impl Iterator<Item = u32>) -> Choice {
        let versions = Box::from_iter(versions);
        let digest =
            self.units.iter().zip(&versions).fold(self.base.digest(), |sum, (unit, &at)| {
                sum.wrapping_sub(unit.digests[0]).wrapping_add(unit.digests[at as usize])
            });
        Choice { versions, digest }
    }
}

impl Choice {
    /// That of its image, known without making it.
    pub fn digest(&self) -> Digest {
        self.digest
    }
}
