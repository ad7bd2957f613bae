//! Carries out the pending runs, and stores each as it ends.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use pmbench_collectors::Window;
use pmbench_host::interrupt;
use pmbench_schema::Run;
use pmbench_store::now;

use super::eta::Eta;
use super::{Ending, Event, Sweep, SweepProgress};
use crate::measure::{self, Conditions, Record, Rig};
use crate::plan::Planned;
use crate::results::{Spool, Writer};
use crate::target::Leftovers;

/// Drawing costs CPU time inside the window, in the terminal too.
const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

impl Sweep {
    /// Starts the result folder. Until then, a failure has cost nothing.
    pub fn open_folder(&mut self) -> Result<()> {
        if !self.pending.is_empty() {
            self.manifest.finished = None;
        }
        let writer = self.writer.as_ref().context("a dry run has no result folder")?;
        writer.begin(&self.manifest)?;
        let Some(earlier) = &self.earlier else { return Ok(()) };
        writer.keep_only(&earlier.runs, &self.manifest.parameters, &earlier.idle_moves)
    }

    /// A run that fails is stored as failed. An error means that the results
    /// themselves could not be written.
    pub fn run(mut self, listener: &mut dyn FnMut(Event)) -> Result<Ending> {
        let writer = self.writer.take().context("a dry run has no result folder")?;
        let mut leftovers = Leftovers::open(&self.folder)?;
        let result = self.run_pending(&writer, &mut leftovers, listener);
        if result.is_err() {
            self.clean(&mut leftovers, listener);
        }
        if result.is_err()
            && let Some(signal) = interrupt::signal()
        {
            return Ok(Ending::Interrupted { signal });
        }
        result?;
        self.manifest.finished.get_or_insert_with(now);
        writer.write_manifest(&self.manifest)?;
        Ok(Ending::Complete)
    }

    fn run_pending(
        &mut self,
        writer: &Writer,
        leftovers: &mut Leftovers,
        listener: &mut dyn FnMut(Event),
    ) -> Result<()> {
        let pending = std::mem::take(&mut self.pending);
        let Some(first) = pending.first() else { return Ok(()) };
        let mut eta =
            Eta::new(pending.iter().map(|&run| (run.target, self.experiment.duration(run))));
        let before = self.finished_before();
        let total = before + pending.len();

        let (mut idle, mut spools) = (None, Vec::new());
        self.experiment.settle();
        let duration = self.idle();
        if !duration.is_zero() {
            let spool = spools.push_mut(Spool::new(&self.folder, first.run));
            let standing = SweepProgress {
                done: before,
                total,
                remaining: eta.remaining().map(|runs| duration + runs),
            };
            log::info!("measuring the idle baseline for {duration:?}");
            let tick = &mut ticker(listener, "idle baseline", standing, duration);
            let at_rest =
                Rig { sensors: &mut self.sensors, spool, tick, probe: None }.idle(duration)?;
            self.manifest.baselines.push(measure::baseline(&at_rest, first.run));
            writer.write_manifest(&self.manifest)?;
            idle = Some(at_rest.window);
        }

        for (at, &planned) in pending.iter().enumerate() {
            interrupt::check()?;
            let (start, label) = (Instant::now(), self.experiment.label(planned));
            let duration = self.experiment.duration(planned).unwrap_or_default();
            let standing = SweepProgress { done: before + at, total, remaining: eta.remaining() };
            log::info!("starting run {}: {label}", planned.run);
            let (record, samples) = self.run_one(
                planned,
                idle.as_ref(),
                leftovers,
                &mut ticker(listener, &label, standing, duration),
            )?;
            // First, since the data may have filled the disk that the results go to.
            if pending.get(at + 1).is_none_or(|next| next.block() != planned.block()) {
                self.clean(leftovers, listener);
            }
            spools.extend(samples);
            let committed =
                writer.commit(&record, &self.manifest.parameters, std::mem::take(&mut spools));
            eta.finish(planned.target, duration, start.elapsed());
            let standing =
                SweepProgress { done: before + at + 1, total, remaining: eta.remaining() };
            listener(Event::Finished { label: &label, run: &record.run, standing });
            // Only now, so that the figures of a run are shown even if they cannot be stored.
            committed?;
        }
        Ok(())
    }

    fn clean(&mut self, leftovers: &mut Leftovers, listener: &mut dyn FnMut(Event)) {
        for problem in self.experiment.clean(leftovers) {
            listener(Event::Problem(&problem));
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
        let row = Run {
            host: self.manifest.machine.host.clone(),
            started: now(),
            quick: self.config.quick,
            guest: self.manifest.machine.guest,
            ..self.experiment.row(planned)
        };
        let conditions = Conditions {
            row,
            idle,
            energy_domain: self.sensors.energy_domain.clone(),
            began: Instant::now(),
            has_isolated_cpus: self.experiment.has_isolated_cpus(),
        };
        let mut spool = Spool::new(&self.folder, planned.run);
        let mut rig = Rig { sensors: &mut self.sensors, spool: &mut spool, tick, probe: None };
        match self.experiment.run(planned, &mut rig, leftovers) {
            Ok(measurement) => Ok((conditions.measured(&measurement), Some(spool))),
            Err(error) => interrupt::check().map(|()| (conditions.failed(&error), None)),
        }
    }
}

/// Reports an activity now, and again on calls that come a period later.
/// It should take `duration`, which `standing` includes.
fn ticker(
    listener: &mut dyn FnMut(Event),
    activity: &str,
    standing: SweepProgress,
    duration: Duration,
) -> impl FnMut() {
    let (start, mut due) = (Instant::now(), Duration::ZERO);
    let mut tick = move || {
        let elapsed = start.elapsed();
        if elapsed >= due {
            due = elapsed + PROGRESS_PERIOD;
            let remaining = standing.remaining.map(|all| all.saturating_sub(elapsed.min(duration)));
            listener(Event::Progress {
                activity,
                standing: SweepProgress { remaining, ..standing },
            });
        }
    };
    tick();
    tick
}
