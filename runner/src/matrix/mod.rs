//! A config's matrix: every load on every target.

mod survey;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use pmbench_schema::{Run, Warning};
use survey::{Site, Survey};

use crate::config::{Backing, Matrix, Target};
use crate::experiment::{Experiment, Overview};
use crate::host::{Host, Topology};
use crate::measure::{Measurement, Rig, Usage};
use crate::placement::Placement;
use crate::plan::Planned;
use crate::random::Random;
use crate::target::{Leftovers, ensure_memory, settle};
use crate::worker::{self, Course, Team};

pub(crate) struct MatrixRuns {
    matrix: Matrix,
    seed: u64,
    topology: Topology,
    survey: Survey,
    /// The settings that set a load apart from the others.
    swept: Vec<usize>,
}

impl MatrixRuns {
    pub(crate) fn new(
        matrix: &Matrix,
        seed: u64,
        host: &Host,
        expendable: &[PathBuf],
        repetitions: u32,
    ) -> Self {
        let all: Vec<_> = matrix.loads.iter().map(|load| load.settings()).collect();
        let mixed = matrix.loads.iter().any(|load| load.rw.is_mixed());
        let shown = |&at: &usize| match all[0][at].0 {
            "numjobs" => true,
            "rwmixread" if !mixed => false,
            _ => all.iter().any(|settings| settings[at] != all[0][at]),
        };
        Self {
            matrix: matrix.clone(),
            seed,
            topology: host.topology.clone(),
            survey: Survey::new(matrix, repetitions, host, expendable),
            swept: (0..all[0].len()).filter(shown).collect(),
        }
    }

    fn site(&self, planned: Planned) -> Option<(&Site, &Placement)> {
        let site = self.survey.sites[planned.target].as_ref()?;
        Some((site, site.placements[planned.load].as_ref()?))
    }
}

impl Experiment for MatrixRuns {
    fn overview(&self) -> Overview {
        let Self { survey, matrix, .. } = self;
        Overview {
            targets: survey.targets(matrix),
            skipped: survey.skipped.clone(),
            notes: survey.notes(matrix),
        }
    }

    fn can_run(&self, planned: Planned) -> bool {
        self.site(planned).is_some()
    }

    fn label(&self, planned: Planned) -> String {
        let settings = self.matrix.loads[planned.load].settings();
        let swept = self.swept.iter().map(|&at| format!(" {}={}", settings[at].0, settings[at].1));
        self.matrix.targets[planned.target].label() + &String::from_iter(swept)
    }

    fn duration(&self, planned: Planned) -> Option<Duration> {
        Some(self.matrix.loads[planned.load].duration())
    }

    fn row(&self, planned: Planned) -> Run {
        let (Target { engine, mitigation, accounting, .. }, site) =
            (&self.matrix.targets[planned.target], self.site(planned));
        let pin = accounting
            .as_ref()
            .zip(site)
            .and_then(|(it, (_, placed))| it.cpus(&placed.cpus).ok()?);
        Run {
            account: site.and_then(|(site, _)| site.sampled_by).map(String::from),
            pin: pin.map(|cpus| cpus.to_string()),
            strategy: mitigation.map(|mitigation| mitigation.strategy.name().into()),
            limit: mitigation.and_then(|mitigation| mitigation.limit),
            min_size_bytes: mitigation.and_then(|mitigation| mitigation.min_size),
            committers: engine.ring().map(|ring| ring.committers),
            alignment_bytes: engine.ring().map(|ring| ring.alignment),
            engine: engine.name().into(),
            isa: engine.instructions().map(|(_, isa)| isa.name().into()),
            cpu_node: site.and_then(|(_, placement)| placement.cpu_node),
            data_node: site.and_then(|(_, placement)| placement.data_node),
            emulated: site.is_some_and(|(site, _)| site.facts.emulated),
            ..self.matrix.loads[planned.load].row()
        }
    }

    fn settle(&self) {
        for target in &self.matrix.targets {
            if let Backing::Directory(path) = &target.backing {
                settle(path);
            }
        }
    }

    fn run(
        &mut self,
        planned: Planned,
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<Measurement> {
        let (site, placement) = self.site(planned).context("a skipped point was planned")?;
        let (load, settings) =
            (self.matrix.loads[planned.load], &self.matrix.targets[planned.target]);
        let (engine, mitigation) = (settings.engine, settings.mitigation.unwrap_or_default());
        ensure_memory(load.buffer_bytes())?;
        site.setup.iter().try_for_each(|setup| setup.apply(&mut leftovers.parameters))?;
        let provided = site.target.provide(&load, leftovers)?;
        let course = Course::endless(Random::new(self.seed, planned.run.into()).next());
        let team = Team {
            load,
            engine,
            data: provided.data,
            placement: placement.clone(),
            mitigation,
            course,
            account: settings.accounting.as_ref().map(|it| it.cpus(&placement.cpus)).transpose()?,
        };
        let mut counters = site.setup.as_ref().and_then(|setup| setup.counters());
        let probe = counters.as_mut().map(|counters| counters as _);
        let (mut measurement, _) = worker::measure(
            vec![team],
            load.ramp_time,
            Some(load.runtime),
            &mut rig.with_probe(probe),
        )?;
        let written = measurement.moved.and_then(|moved| moved.written_with_ramp).unwrap_or(0);
        counters.iter().try_for_each(|counters| counters.verify(&load, written))?;

        let usage =
            Usage { load, engine, mapping: measurement.mapping, page_cache: provided.page_cache };
        // No cache makes the model any faster.
        let is_model = settings.is_model_of_optane();
        measurement
            .doubts
            .extend(usage.doubts(self.topology.cache_bytes(load.numjobs).filter(|_| !is_model)));
        measurement.doubts.extend(
            site.setup
                .as_ref()
                .filter(|setup| setup.has_software_dma)
                .map(|_| Warning::SoftwareDma),
        );
        Ok(Measurement { fs: provided.fs, ..measurement })
    }
}
