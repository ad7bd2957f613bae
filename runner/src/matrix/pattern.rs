//! A pattern on pmbench's own engines.

use std::time::Duration;

use anyhow::{Error, Result, anyhow, ensure};
use pmbench_host::usable_cpu_count;
use pmbench_schema::{Run, SkippedKind};

use super::site::Site;
use super::survey::Skip;
use crate::config;
use crate::engine::EngineKind;
use crate::host::Host;
use crate::load::{Load, Numa, Rw};
use crate::measure::{Measurement, Rig, Usage};
use crate::mitigation::{Mitigation, Strategy};
use crate::placement::{self, Placement};
use crate::random::Random;
use crate::sys::Chain;
use crate::target::{Leftovers, Need, ensure_memory, ensure_memory_on_node};
use crate::task::{Task, TaskRun};
use crate::worker::{self, JobGroup, JobSettings};

pub(super) struct PatternTask {
    load: Load,
    engine: EngineKind,
    mitigation: Mitigation,
    placement: Placement,
    /// If the jobs are accounted: the CPUs for heavy writers, if those are pinned.
    account: Option<Option<pmbench_host::Cpus>>,
    /// The last-level caches that the jobs can use, if those matter.
    cache_bytes: Option<u64>,
}

/// The keys of the load that are to blame, and why.
type Refusal = (&'static [&'static str], Error);

impl PatternTask {
    pub(super) fn new(
        load: &Load,
        settings: &config::Target,
        site: &Site,
        host: &Host,
    ) -> Result<Self, Skip> {
        let skip = |name: String, (keys, error): Refusal| {
            let blamed = load.settings().into_iter().filter(|(key, _)| keys.contains(key));
            let point = String::from_iter(blamed.map(|(key, value)| format!(" {key}={value}")));
            let beside = match load.load_jobs {
                0 => String::new(),
                jobs => format!(" load_jobs={jobs}"),
            };
            Skip { kind: SkippedKind::Point, name: name + &point + &beside, error }
        };
        let task = Self::place(load, settings, site, host);
        let task = task.map_err(|refusal| skip(settings.name.clone(), refusal))?;
        check_variant(load, settings).map_err(|refusal| skip(settings.label(), refusal))?;
        Ok(task)
    }

    /// It refuses by what all variants of a target have in common.
    fn place(
        load: &Load,
        settings: &config::Target,
        site: &Site,
        host: &Host,
    ) -> Result<Self, Refusal> {
        let is_model = settings.is_model_of_optane();
        refuse_if(
            is_model && load.rw.reads(),
            &["rw"],
            "the model of Optane covers writes only; set `rw` to write or randwrite",
        )?;
        refuse_if(
            settings.engine.ring().is_some() && load.rw.reads(),
            &["rw"],
            "a ring is only written; set `rw` to write",
        )?;
        let is_chase = settings.engine.is_chase();
        refuse_if(
            is_chase && is_model,
            &[],
            "emulated Optane does not model latency; run `chase` on another target",
        )?;
        refuse_if(
            is_chase && load.job_bytes() < Chain::LINE_BYTES as u64,
            &["size"],
            "a chase needs a cache line; raise `size`",
        )?;
        // The model has the distance, on any machine.
        let is_modelled = is_model && matches!(load.numa, Numa::Local | Numa::Remote);
        let numa = if is_modelled { Numa::Any } else { load.numa };
        let blame = |keys: &'static [&'static str]| move |error| (keys, error);
        let placement =
            placement::resolve(numa, site.facts.home, &host.topology).map_err(blame(&["numa"]))?;
        let account = settings.accounting.as_ref().map(|it| it.cpus(&placement.cpus));
        let account = account.transpose().map_err(blame(&["numa"]))?;
        ensure_memory(load.buffer_bytes()).map_err(blame(&["bs", "numjobs"]))?;
        site.target.admits(Need::Pattern(load)).map_err(blame(&["size", "numjobs"]))?;
        if let Some(node) = placement.bind_data {
            let fits = ensure_memory_on_node(load.total_bytes(), node, host);
            fits.map_err(blame(&["size", "numjobs", "numa"]))?;
        }
        if is_chase {
            ensure_cpu_for_each_job(load, &placement).map_err(blame(&["numjobs"]))?;
        }
        Ok(Self {
            load: *load,
            engine: settings.engine,
            mitigation: settings.mitigation.unwrap_or_default(),
            placement,
            account,
            // No cache makes the model any faster.
            cache_bytes: host.topology.cache_bytes(load.all_jobs()).filter(|_| !is_model),
        })
    }
}

impl Task for PatternTask {
    fn row(&self) -> Run {
        let Self { engine, placement, .. } = self;
        Run {
            pin: self.account.iter().flatten().next().map(ToString::to_string),
            committers: engine.ring().map(|ring| ring.committers),
            alignment_bytes: engine.ring().map(|ring| ring.alignment),
            engine: engine.name().into(),
            isa: engine.instructions().map(|(_, isa)| isa.name().into()),
            cpu_node: placement.cpu_node,
            data_node: placement.data_node,
            ..self.load.row()
        }
    }

    fn duration(&self) -> Option<Duration> {
        Some(self.load.duration())
    }

    fn need(&self) -> Need<'_> {
        Need::Pattern(&self.load)
    }

    fn run(&self, turn: &TaskRun, rig: &mut Rig, _: &mut Leftovers) -> Result<Measurement> {
        let Self { load, engine, mitigation, .. } = *self;
        ensure_memory(load.buffer_bytes())?;
        let team = JobGroup {
            load,
            engine,
            data: turn.provided.data.clone(),
            placement: self.placement.clone(),
            mitigation,
            course: JobSettings::endless(Random::new(turn.seed, turn.run.into()).next()),
            account: self.account.clone(),
        };
        let (mut measurement, _) =
            worker::measure(vec![team], load.ramp_time, Some(load.runtime), rig)?;
        let page_cache = turn.provided.page_cache;
        // The latency is that of the chase, whatever runs beside it.
        let load =
            if engine.is_chase() { Load { rw: Rw::RandRead, load_jobs: 0, ..load } } else { load };
        let usage = Usage { load, engine, mapping: measurement.mapping, page_cache };
        measurement.doubts.extend(usage.doubts(self.cache_bytes));
        Ok(measurement)
    }
}

fn refuse_if(
    is_refused: bool,
    keys: &'static [&'static str],
    reason: &'static str,
) -> Result<(), Refusal> {
    if is_refused { Err((keys, anyhow!(reason))) } else { Ok(()) }
}

/// A chase that has to wait for a CPU would count that time as latency.
fn ensure_cpu_for_each_job(load: &Load, placement: &Placement) -> Result<()> {
    let cpus = match placement.cpus.len() {
        0 => usable_cpu_count(),
        of_node => of_node.min(usable_cpu_count()),
    };
    ensure!(
        load.all_jobs() as usize <= cpus,
        "a chase needs a CPU for each of its {} jobs, and has {cpus}; lower `numjobs` or `load_jobs`",
        load.all_jobs()
    );
    Ok(())
}

fn check_variant(load: &Load, settings: &config::Target) -> Result<(), Refusal> {
    let is_too_small = settings
        .mitigation
        .is_some_and(|m| m.strategy == Strategy::Dma && m.min_size > Some(load.bs));
    refuse_if(
        is_too_small,
        &["bs"],
        "the CPU would do all copies, since `bs` is below `min_size`; lower that in `mitigation`",
    )?;
    let layout = settings.engine.ring().map(|ring| ring.layout(load)).transpose();
    layout.map(drop).map_err(|error| (&["bs", "size", "numjobs"][..], error))
}
