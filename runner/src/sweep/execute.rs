//! Carries out the pending runs, and stores each as it ends.

use std::fs::File;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use pmbench_collectors::Window;

use super::eta::Eta;
use super::{Ending, Event, Standing, Sweep, now};
use crate::config::Backing;
use crate::interrupt;
use crate::measure::{self, Conditions, Record};
use crate::plan::{Labels, Planned};
use crate::random::Random;
use crate::store::{Spool, Store};
use crate::target::{Leftovers, ensure_memory};
use crate::worker::Spec;

/// Drawing costs CPU time inside the window, in the terminal too.
const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

impl Sweep {
    /// Creates the result folder. Until then, a failure has cost nothing.
    pub fn open_folder(&mut self) -> Result<()> {
        interrupt::install()?;
        if !self.pending.is_empty() {
            self.manifest.finished = None;
        }
        match &self.store {
            Some(store) => store.write_manifest(&self.manifest)?,
            None => self.store = Some(Store::create(&self.folder, &self.manifest)?),
        }
        Ok(())
    }

    /// A run that fails is stored as failed. An error means that the results
    /// themselves could not be written.
    pub fn run(mut self, listener: &mut dyn FnMut(Event)) -> Result<Ending> {
        let store = self.store.take().context("the result folder is not open")?;
        let result = self.run_pending(&store, listener);
        if result.is_err()
            && let Some(signal) = interrupt::signal()
        {
            return Ok(Ending::Interrupted { signal });
        }
        result?;
        self.manifest.finished.get_or_insert_with(now);
        store.write_manifest(&self.manifest)?;
        Ok(Ending::Complete)
    }

    fn run_pending(&mut self, store: &Store, listener: &mut dyn FnMut(Event)) -> Result<()> {
        let pending = std::mem::take(&mut self.pending);
        let Some(first) = pending.first() else { return Ok(()) };
        let mut leftovers = Leftovers::open(&self.folder)?;
        let mut eta = Eta::new(&self.config, &pending);
        let labels = Labels::new(&self.config);
        let (before, total) = (self.finished_before, self.finished_before + pending.len());

        let (mut idle, mut spools) = (None, Vec::new());
        self.settle();
        let duration = self.config.method.idle;
        if !duration.is_zero() {
            let spool = spools.push_mut(Spool::new(&self.folder, first.run));
            let standing = Standing { done: before, total, remaining: duration + eta.remaining() };
            let mut tick = ticker(listener, "idle baseline", standing, duration);
            let window = measure::idle(&mut self.sensors, duration, spool, &mut tick)?;
            self.manifest.baselines.push(measure::baseline(&window, first.run));
            store.write_manifest(&self.manifest)?;
            idle = Some(window);
        }

        for (done, &planned) in (before..).zip(&pending) {
            interrupt::check()?;
            let (start, label) = (Instant::now(), labels.of(&self.config, &planned));
            let duration = self.config.loads[planned.load].duration();
            let standing = Standing { done, total, remaining: eta.remaining() };
            let mut tick = ticker(listener, &label, standing, duration);
            let outcome = self.run_one(planned, idle.as_ref(), &mut leftovers, &mut tick);
            drop(tick);
            // First, since the data may have filled the disk that the results go to.
            for problem in leftovers.clean(&self.config) {
                listener(Event::Problem(&problem));
            }
            let (Record { run, energy }, samples) = outcome?;
            spools.extend(samples);
            store.commit(&run, &energy, std::mem::take(&mut spools))?;
            eta.finish(planned.target, duration, start.elapsed());
            let standing = Standing { done: done + 1, total, remaining: eta.remaining() };
            listener(Event::Finished { label: &label, run: &run, standing });
        }
        Ok(())
    }

    /// Writes out what earlier programs left dirty on the targets, which would
    /// otherwise be written, and paid for, during the measurements.
    fn settle(&self) {
        for target in &self.config.targets {
            if let Backing::Directory(path) = &target.backing
                && path.is_dir()
                && let Ok(folder) = File::open(path)
            {
                let _ = nix::unistd::syncfs(folder);
            }
        }
    }

    /// Fails only if interrupted; any other failure is the run's result.
    fn run_one(
        &mut self,
        planned: Planned,
        idle: Option<&Window>,
        leftovers: &mut Leftovers,
        tick: &mut dyn FnMut(),
    ) -> Result<(Record, Option<Spool>)> {
        let Self { config, host, survey, sensors, folder, .. } = self;
        let site = survey.sites[planned.target].as_ref().context("a skipped target was planned")?;
        let placement =
            site.placements[planned.load].as_ref().context("a skipped load was planned")?;
        let energy_domain = sensors.energy_domain.clone();
        let conditions = Conditions {
            config,
            host,
            planned,
            facts: &site.facts,
            placement,
            idle,
            energy_domain,
            started: now(),
        };

        let load = config.loads[planned.load];
        let mut spool = Spool::new(folder, planned.run);
        let mut attempt = || {
            ensure_memory(load.buffer_bytes())?;
            let provided = site.target.provide(&load, leftovers)?;
            let spec = Spec {
                load,
                engine: config.targets[planned.target].engine,
                data: provided.data.clone(),
                placement: placement.clone(),
                seed: Random::new(config.method.seed, planned.run.into()).next(),
                parent: std::process::id(),
            };
            let measurement = measure::run(&spec, sensors, &mut spool, tick)?;
            Ok(conditions.measured(&provided, &measurement))
        };
        match attempt() {
            Ok(record) => Ok((record, Some(spool))),
            Err(error) => interrupt::check().map(|()| (conditions.failed(&error), None)),
        }
    }
}

/// Reports an activity now, and again on calls that come a period later.
/// It should take `duration`, which `standing` includes.
fn ticker(
    listener: &mut dyn FnMut(Event),
    activity: &str,
    standing: Standing,
    duration: Duration,
) -> impl FnMut() {
    let (start, mut due) = (Instant::now(), Duration::ZERO);
    let mut tick = move || {
        let elapsed = start.elapsed();
        if elapsed >= due {
            due = elapsed + PROGRESS_PERIOD;
            let remaining = standing.remaining.saturating_sub(elapsed.min(duration));
            listener(Event::Progress { activity, standing: Standing { remaining, ..standing } });
        }
    };
    tick();
    tick
}
