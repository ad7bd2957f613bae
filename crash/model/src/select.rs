//! The crash images of a failure point: all that the model allows, or a seeded sample.
//!
//! They form a union of boxes. Within a box, each unit takes any version of a list.

use fastrand::Rng;
use pmbench_trace::Medium;
use rustc_hash::FxHashSet;

use crate::{Choice, Digest, FailurePoint, LineSet, Model, SiteKind, Unit};

#[derive(Clone, Copy, Debug)]
pub struct Search<'a> {
    /// The bytes that a recovery reads. Others lose as much as they can.
    pub read: Option<&'a LineSet>,
    /// Whether a line may get only some of a run of non-temporal stores.
    pub tears: bool,
    /// Whether both media vary at once. Else one does, and the other has all or nothing.
    pub crosses: bool,
    /// The most images; at least 2.
    pub limit: usize,
    pub seed: u64,
}

#[derive(Clone, Debug)]
pub struct Selection {
    /// Distinct; everything and nothing come first.
    pub images: Vec<Choice>,
    /// If they are a sample: the binary logarithm of a bound on the number of all.
    pub sampled_from: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Take {
    Nothing,
    Everything,
    Any,
    /// suvi gives the trailing non-temporal stores to all chosen lines, or to none.
    Trailing(bool),
}

#[derive(Clone, Copy)]
struct Bounds {
    /// The order of the last cached store that reached the cache.
    cut: u64,
    /// For each medium.
    take: [Take; 2],
}

struct Selector<'a> {
    point: &'a FailurePoint,
    search: &'a Search<'a>,
    seen: FxHashSet<Digest>,
    images: Vec<Choice>,
}

impl FailurePoint {
    pub fn select(&self, search: &Search) -> Selection {
        let mut selector =
            Selector { point: self, search, seen: FxHashSet::default(), images: Vec::new() };
        let boxes = selector.boxes();
        selector.restart();
        let is_whole = boxes.iter().all(|&bounds| selector.add_all(bounds));
        if !is_whole {
            selector.restart();
            selector.sample(&boxes);
        }
        let sampled_from = (!is_whole).then(|| selector.bound());
        Selection { images: selector.images, sampled_from }
    }
}

impl Search<'_> {
    /// Every image that the model allows, up to `limit`.
    pub fn exhaustive(limit: usize, seed: u64) -> Self {
        Self { read: None, tears: true, crosses: true, limit, seed }
    }

    fn varies(&self, unit: &Unit) -> bool {
        self.read.is_none_or(|read| unit.is_read(read))
    }

    /// Tells apart the versions that a recovery can.
    fn look(&self, unit: &Unit, version: usize) -> Digest {
        let read = self.read.filter(|_| unit.medium == Medium::Pm);
        read.map_or(unit.digests[version], |read| unit.digest_of(version, read.bytes(unit.address)))
    }
}

impl Selector<'_> {
    fn restart(&mut self) {
        self.seen.clear();
        self.images.clear();
        self.add(self.point.everything());
        self.add(self.point.nothing());
    }

    fn add(&mut self, choice: Choice) {
        if self.seen.insert(choice.digest()) {
            self.images.push(choice);
        }
    }

    /// In order, and never empty.
    fn cuts(&self) -> Vec<u64> {
        let FailurePoint { model, units, executed, .. } = self.point;
        if *model == Model::Px86 {
            return vec![u64::MAX];
        }
        let lines =
            units.iter().filter(|unit| unit.medium == Medium::Pm && self.search.varies(unit));
        let stores = lines.flat_map(|line| {
            // Even a store that changes nothing orders the non-temporal ones around it.
            let is_mixed = line.stores.iter().any(|store| store.non_temporal);
            let stores = line.stores.iter().zip(line.digests.windows(2));
            stores.filter(move |(store, pair)| {
                !store.non_temporal && (is_mixed || pair[0] != pair[1])
            })
        });
        let orders = stores.map(|(store, _)| store.order).filter(|order| order > executed);
        let mut cuts = Vec::from_iter(orders.chain([*executed]));
        cuts.sort_unstable();
        cuts
    }

    fn boxes(&self) -> Vec<Bounds> {
        let has = |medium| self.point.units.iter().any(|unit| unit.medium == medium);
        let varying: &[Take] = match self.point.model {
            Model::Suvi if !self.search.tears => &[Take::Trailing(false), Take::Trailing(true)],
            _ => &[Take::Any],
        };
        let is_joint = self.search.crosses || !has(Medium::Pm) || !has(Medium::Disk);
        let (kind, fixed) = (self.point.site.kind, [Take::Nothing, Take::Everything]);
        let mut boxes = Vec::new();
        if is_joint || kind != SiteKind::DiskSync {
            for cut in self.cuts() {
                for &disk in if is_joint { &[Take::Any][..] } else { &fixed } {
                    boxes.extend(varying.iter().map(|&pm| Bounds { cut, take: [pm, disk] }));
                }
            }
        }
        if !is_joint && matches!(kind, SiteKind::DiskSync | SiteKind::Checkpoint) {
            boxes.extend(fixed.map(|pm| Bounds { cut: u64::MAX, take: [pm, Take::Any] }));
        }
        boxes
    }

    /// The versions that a unit may have, ascending, one for each content.
    fn versions(&self, unit: &Unit, bounds: Bounds) -> Vec<u32> {
        let (stores, take) = (&unit.stores, bounds.take[unit.medium as usize]);
        let model = if unit.medium == Medium::Disk { Model::Px86 } else { self.point.model };
        // The line's last cached store within the cut, and the non-temporal ones after that.
        let cached =
            stores.iter().rposition(|store| !store.non_temporal && store.order <= bounds.cut);
        let first = cached.map_or(0, |at| at + 1);
        let last = first + stores[first..].iter().take_while(|store| store.non_temporal).count();
        let least = if model == Model::Eadr { first } else { 0 };
        let range = match (take, model) {
            (Take::Nothing, _) => return vec![0],
            (Take::Everything, _) => return vec![stores.len() as u32],
            _ if !self.search.varies(unit) => least..=least,
            (_, Model::Px86) => 0..=stores.len(),
            (Take::Trailing(false), _) => first..=first,
            (Take::Trailing(true), _) => last..=last,
            (Take::Any, _) => first..=last,
        };
        let is_torn = |&at: &usize| {
            at > 0
                && stores
                    .get(at - 1..=at)
                    .is_some_and(|pair| pair.iter().all(|store| store.non_temporal))
        };
        let mut seen = FxHashSet::default();
        let all = [least].into_iter().chain(range).filter(|at| self.search.tears || !is_torn(at));
        all.filter(|&at| seen.insert(self.search.look(unit, at))).map(|at| at as u32).collect()
    }

    fn lists(&self, bounds: Bounds) -> Vec<Vec<u32>> {
        self.point.units.iter().map(|unit| self.versions(unit, bounds)).collect()
    }

    /// Gives up once there are too many.
    fn add_all(&mut self, bounds: Bounds) -> bool {
        let lists = self.lists(bounds);
        let size = lists.iter().try_fold(1usize, |size, list| size.checked_mul(list.len()));
        let Some(size) = size.filter(|&size| size <= self.search.limit) else { return false };
        for mut number in 0..size {
            self.add(self.point.choose(lists.iter().map(|list| {
                let digit = number % list.len();
                number /= list.len();
                list[digit]
            })));
        }
        self.images.len() <= self.search.limit
    }

    /// Takes turns among four kinds of image. Uniform draws alone would hardly
    /// ever lose just one line, or keep the order of the program.
    fn sample(&mut self, boxes: &[Bounds]) {
        let units = &self.point.units;
        let mut random = Rng::with_seed(self.search.seed ^ self.images[0].digest() as u64);
        let latest = boxes.iter().map(|bounds| bounds.cut).filter(|&cut| cut != u64::MAX).max();
        let late = Vec::from_iter(boxes.iter().filter(|bounds| Some(bounds.cut) >= latest));
        let mut singles =
            Vec::from_iter((0..units.len()).filter(|&at| self.search.varies(&units[at])));
        random.shuffle(&mut singles);
        // Duplicates take turns too, so the turns are bounded.
        for turn in 0..16 * self.search.limit {
            let Some(&single) = singles.get(turn / 4 % singles.len().max(1)) else { break };
            if self.images.len() >= self.search.limit {
                break;
            }
            let bounds = match turn % 4 {
                0 => *late[random.usize(..late.len())],
                _ => boxes[random.usize(..boxes.len())],
            };
            let stores = &units[single].stores;
            let (moment, share) = (stores[random.usize(..stores.len())].order, random.f32());
            let lists = self.lists(bounds).into_iter().zip(units).enumerate();
            let choice = self.point.choose(lists.map(|(at, (list, unit))| {
                let (last, in_order) =
                    (list.len() - 1, unit.stores.partition_point(|s| s.order <= moment));
                let full = self.search.look(unit, unit.stores.len());
                let fullest = list.iter().position(|&v| self.search.look(unit, v as usize) == full);
                list[match turn % 4 {
                    0 if at == single => random.usize(..last.max(1)),
                    0 => fullest.unwrap_or(last),
                    1 => list.partition_point(|&version| version as usize <= in_order).max(1) - 1,
                    2 if at == single => random.usize(last.min(1)..=last),
                    2 => 0,
                    _ if random.f32() < share => fullest.unwrap_or(last),
                    _ => random.usize(..=last),
                }]
            }));
            self.add(choice);
        }
    }

    fn bound(&self) -> f64 {
        let units = self.point.units.iter().filter(|unit| self.search.varies(unit));
        let looks = |unit: &Unit| {
            FxHashSet::from_iter((0..=unit.stores.len()).map(|at| self.search.look(unit, at))).len()
        };
        units.map(|unit| (looks(unit) as f64).log2()).sum()
    }
}
