//! The order of the runs. It follows from the config alone, and from those that it extends, so a
//! run has the same number on every machine and after every resume.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result};
use pmbench_schema::Shard;
use serde::Serialize;

use crate::config::{Config, Matrix, identities};
use crate::random::Random;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Planned {
    /// From 1.
    pub(crate) run: u32,
    /// From 1.
    pub(crate) repetition: u32,
    /// An index into the matrix's targets.
    pub(crate) target: usize,
    /// An index into its cases.
    pub(crate) case: usize,
    /// An index into a job file's groups, and else 0.
    pub(crate) step: usize,
}

impl Planned {
    /// The runs of a block follow each other and share their files, since a job file's later
    /// groups may read what its earlier ones wrote.
    pub(crate) fn block(self) -> (u32, usize, usize) {
        (self.repetition, self.target, self.case)
    }
}

pub(crate) struct Plan {
    pub(crate) runs: Vec<Planned>,
    /// For each target and case, its place in the order in which the configs brought them in.
    target_ranks: Vec<usize>,
    case_ranks: Vec<usize>,
    /// How many cases the first config has.
    first_cases: usize,
}

impl Plan {
    /// The runs of the `earlier` configs keep their numbers, and each extension's come after.
    pub(crate) fn new(earlier: &[Config], config: &Config) -> Result<Self> {
        let mut runs = Vec::new();
        let mut known_blocks = HashSet::new();
        let (mut target_order, mut case_order) = (Vec::new(), Vec::new());
        for stage in earlier.iter().chain([config]) {
            let targets = places(&stage.matrix.targets, &config.matrix.targets)?;
            let cases = places(&stage.matrix.cases, &config.matrix.cases)?;
            for (repetition, target, case) in shuffled_blocks(stage) {
                let (target, case) = (targets[target], cases[case]);
                if !known_blocks.insert((repetition, target, case)) {
                    continue;
                }
                for step in 0..config.matrix.cases[case].steps() {
                    let run = runs.len() as u32 + 1;
                    runs.push(Planned { run, repetition, target, case, step });
                }
            }
            target_order.extend(targets);
            case_order.extend(cases);
        }
        Ok(Self {
            runs,
            target_ranks: ranks(&target_order),
            case_ranks: ranks(&case_order),
            first_cases: earlier.first().unwrap_or(config).matrix.cases.len(),
        })
    }

    pub(crate) fn get(&self, run: u32) -> Option<Planned> {
        self.runs.get((run as usize).checked_sub(1)?).copied()
    }

    /// All repetitions of a point are in one shard. So are all targets of a case, unless there are
    /// too few cases: then both intervals and ratios come from one host.
    pub(crate) fn is_in_shard(&self, planned: Planned, shard: Shard) -> bool {
        let (target, case) = (self.target_ranks[planned.target], self.case_ranks[planned.case]);
        let has_few_cases = self.first_cases < shard.count() as usize;
        shard.has(if has_few_cases { target * self.first_cases + case } else { case })
    }
}

/// Into how many shards it can be split, and how many runs it has.
pub fn extent(config: &Config) -> (usize, usize) {
    let Config { matrix, method, .. } = config;
    (blocks(matrix).len(), matrix.runs_per_repetition() * method.repetitions as usize)
}

/// Each target with each case.
fn blocks(matrix: &Matrix) -> Vec<(usize, usize)> {
    let cases = matrix.cases.len();
    (0..matrix.targets.len() * cases).map(|block| (block / cases, block % cases)).collect()
}

/// Each repetition is shuffled by itself. Drift then falls on all points alike,
/// and a sweep that is cut short has measured them about equally often.
fn shuffled_blocks(config: &Config) -> Vec<(u32, usize, usize)> {
    let mut all = Vec::new();
    for repetition in 1..=config.method.repetitions {
        let mut blocks = blocks(&config.matrix);
        Random::new(config.method.seed, repetition.into()).shuffle(&mut blocks);
        all.extend(blocks.into_iter().map(|(target, case)| (repetition, target, case)));
    }
    all
}

/// Where each of `earlier` is in `latest`.
fn places<T: Serialize>(earlier: &[T], latest: &[T]) -> Result<Vec<usize>> {
    let by_identity: HashMap<_, _> = identities(latest)?.into_iter().zip(0..).collect();
    let places = identities(earlier)?.into_iter().map(|it| by_identity.get(&it).copied());
    places.collect::<Option<_>>().context(
        "the config lacks a point of one that it has extended; restore the folder's manifest.json",
    )
}

/// For each index, how many different ones come before its first mention.
fn ranks(mentions: &[usize]) -> Vec<usize> {
    let mut ranks = HashMap::new();
    for &index in mentions {
        let next = ranks.len();
        ranks.entry(index).or_insert(next);
    }
    (0..ranks.len()).map(|index| ranks[&index]).collect()
}

#[cfg(test)]
mod tests {
    use pmbench_schema::ConfigSource;

    use super::*;

    fn config(numjobs: &[u32], targets: &[&str], sweep: &str) -> Config {
        let mut text = format!("workload.numjobs = {numjobs:?}\nsweep = {{ {sweep} }}\n");
        for name in targets {
            text += &format!("[[target]]\nname = '{name}'\nmemory = 'dram'\n");
        }
        Config::parse(ConfigSource { text, ..Default::default() }, false).unwrap()
    }

    fn points(seed: u64) -> Vec<Vec<usize>> {
        let config = config(&[1, 2, 3, 4], &["a", "b"], &format!("seed = {seed}"));
        let runs = Plan::new(&[], &config).unwrap().runs;
        assert!(runs.iter().map(|planned| planned.run).eq(1..=24));
        let block = |block: &[Planned]| block.iter().map(|p| p.target * 4 + p.case).collect();
        runs.chunk_by(|a, b| a.repetition == b.repetition).map(block).collect()
    }

    #[test]
    fn each_repetition_is_its_own_shuffle_of_all_points() {
        let repetitions = points(1);
        assert_eq!(repetitions.len(), 3);
        assert_ne!(repetitions[0], repetitions[1]);
        assert_ne!(repetitions, points(2));
        for mut repetition in repetitions {
            repetition.sort();
            assert!(repetition.into_iter().eq(0..8));
        }
    }

    /// Stored sweeps are resumed by run number.
    #[test]
    fn a_seed_keeps_its_order() {
        assert_eq!(points(1)[0], [0, 3, 4, 2, 6, 1, 7, 5]);
    }

    #[test]
    fn a_run_keeps_its_number_and_its_shard_through_extensions() {
        let configs = [
            config(&[2, 8], &["b", "c"], "repetitions = 2"),
            config(&[1, 2, 4, 8], &["b", "c"], "repetitions = 2"),
            config(&[8, 4, 2, 1], &["a", "c", "b"], "repetitions = 3"),
        ];
        for shards in [2, 3] {
            let runs_after = |stage: usize| {
                let (config, plan) =
                    (&configs[stage], Plan::new(&configs[..stage], &configs[stage]).unwrap());
                Vec::from_iter(plan.runs.iter().map(|&planned| {
                    let shard = Shard::all(shards).find(|&it| plan.is_in_shard(planned, it));
                    let label = config.matrix.label(planned.target, planned.case, planned.step);
                    (label, planned.repetition, shard)
                }))
            };
            let [first, second, third] = [0, 1, 2].map(runs_after);
            assert!(second.starts_with(&first) && third.starts_with(&second));
            let points: HashSet<_> = third.iter().map(|(label, run, _)| (label, run)).collect();
            assert_eq!((third.len(), points.len()), (36, 36));
            let homes: HashSet<_> =
                third.iter().map(|(label, _, shard)| (label, shard.unwrap().index())).collect();
            assert_eq!(homes.len(), 12);
        }
    }
}
