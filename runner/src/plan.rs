//! The order of the runs. It follows from the config alone, so a run has the
//! same number on every machine and after every resume.

use pmbench_schema::Shard;

use crate::config::{Config, Work};
use crate::random::Random;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Planned {
    /// From 1.
    pub(crate) run: u32,
    /// From 1.
    pub(crate) repetition: u32,
    /// An index into the targets, or into a job file's groups.
    pub(crate) target: usize,
    /// An index into the loads, or into a job file's variants.
    pub(crate) load: usize,
}

impl Planned {
    pub(crate) fn target_name(self, config: &Config) -> &str {
        match &config.work {
            Work::Matrix(matrix) => &matrix.targets[self.target].name,
            Work::Jobs(file) => &file.variants[self.load].groups[self.target].name,
            Work::Command(_) => &config.name,
        }
    }
}

/// Each repetition is shuffled by itself. Drift then falls on all points alike,
/// and a sweep that is cut short has measured them about equally often.
pub(crate) fn order(config: &Config) -> Vec<Planned> {
    let mut plan = Vec::new();
    for repetition in 1..=config.method.repetitions {
        let mut blocks = blocks(&config.work);
        Random::new(config.method.seed, repetition.into()).shuffle(&mut blocks);
        for (target, load) in blocks.into_iter().flatten() {
            plan.push(Planned { run: plan.len() as u32 + 1, repetition, target, load });
        }
    }
    plan
}

/// Into how many shards it can be split, and how many runs it has.
pub fn extent(config: &Config) -> (usize, usize) {
    (blocks(&config.work).len(), order(config).len())
}

/// All repetitions of a point are in one shard. So are all targets of a load, unless there are too
/// few loads: then both intervals and ratios come from one host.
pub(crate) fn is_in_shard(config: &Config, planned: Planned, shard: Shard) -> bool {
    shard.has(match &config.work {
        Work::Matrix(matrix) if matrix.loads.len() < shard.count() as usize => {
            planned.target * matrix.loads.len() + planned.load
        }
        _ => planned.load,
    })
}

/// The points, in blocks that keep their order: a job file's later groups may
/// read what its earlier ones wrote.
fn blocks(work: &Work) -> Vec<Vec<(usize, usize)>> {
    match work {
        Work::Matrix(matrix) => {
            let loads = matrix.loads.len();
            (0..matrix.targets.len() * loads)
                .map(|point| vec![(point / loads, point % loads)])
                .collect()
        }
        Work::Jobs(file) => {
            let variants = file.variants.iter().enumerate();
            variants
                .map(|(load, variant)| {
                    (0..variant.groups.len()).map(|group| (group, load)).collect()
                })
                .collect()
        }
        Work::Command(_) => vec![vec![(0, 0)]],
    }
}

#[cfg(test)]
mod tests {
    use pmbench_schema::ConfigSource;

    use super::*;

    fn points(seed: u64) -> Vec<Vec<usize>> {
        let text = format!(
            "workload.numjobs = [1, 2, 3, 4]\nsweep.seed = {seed}\n\
             target = [{{ name = 'a', memory = 'dram' }}, {{ name = 'b', memory = 'dram' }}]"
        );
        let plan =
            order(&Config::parse(ConfigSource { text, ..Default::default() }, false).unwrap());
        assert!(plan.iter().map(|planned| planned.run).eq(1..=24));
        let block = |block: &[Planned]| block.iter().map(|p| p.target * 4 + p.load).collect();
        plan.chunk_by(|a, b| a.repetition == b.repetition).map(block).collect()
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
}
