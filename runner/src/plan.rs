//! The order of the runs. It follows from the config alone, so a run has the
//! same number on every machine and after every resume.

use crate::config::Config;
use crate::random::Random;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Planned {
    /// From 1.
    pub(crate) run: u32,
    /// From 1.
    pub(crate) repetition: u32,
    /// Indices into the config's targets and loads.
    pub(crate) target: usize,
    pub(crate) load: usize,
}

/// Each repetition is shuffled by itself. Drift then falls on all points alike,
/// and a sweep that is cut short has measured them about equally often.
pub(crate) fn order(config: &Config) -> Vec<Planned> {
    let loads = config.loads.len();
    let mut plan = Vec::new();
    for repetition in 1..=config.method.repetitions {
        let mut points: Vec<_> = (0..config.targets.len() * loads).collect();
        Random::new(config.method.seed, repetition.into()).shuffle(&mut points);
        for point in points {
            let run = plan.len() as u32 + 1;
            plan.push(Planned { run, repetition, target: point / loads, load: point % loads });
        }
    }
    plan
}

/// Names a load by what sets it apart from the config's other loads.
pub(crate) struct Labels {
    swept: Vec<usize>,
}

impl Labels {
    pub(crate) fn new(config: &Config) -> Self {
        let all: Vec<_> = config.loads.iter().map(|load| load.settings()).collect();
        let mixed = config.loads.iter().any(|load| load.rw.is_mixed());
        let shown = |&at: &usize| match all[0][at].0 {
            "numjobs" => true,
            "rwmixread" if !mixed => false,
            _ => all.iter().any(|settings| settings[at] != all[0][at]),
        };
        Self { swept: (0..all[0].len()).filter(shown).collect() }
    }

    pub(crate) fn of(&self, config: &Config, planned: &Planned) -> String {
        let settings = config.loads[planned.load].settings();
        let mut label = config.targets[planned.target].name.clone();
        for (key, value) in self.swept.iter().map(|&at| &settings[at]) {
            label += &format!(" {key}={value}");
        }
        label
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
