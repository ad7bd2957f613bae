//! When a run's numbers deserve a warning. `docs/reference/measure/method.md` lists the thresholds.

use pmbench_schema::{Driver, Run, Warning};

use crate::engine::{EngineKind, MappingKind};
use crate::load::{Load, SyncMode};

const MAX_IDLE_CPUS: f64 = 0.05;
const MAX_STEAL_SHARE: f64 = 0.02;
const MAX_VARIATION: f64 = 0.1;
/// With fewer ticks or operations, one more or less is over 2%.
const MIN_COUNT: u64 = 50;
/// This many ticks can be chance, however short the time.
const NOISE_TICKS: f64 = 2.5;

/// About the least that the entry, the handler and the exit of one interrupt take.
const SECONDS_PER_INTERRUPT: f64 = 1e-6;
const MAX_UNCOUNTED_SHARE: f64 = 0.02;

pub(super) fn lacks_time_of_interrupts(run: &Run, uncounted: u64) -> bool {
    let missing = uncounted as f64 * SECONDS_PER_INTERRUPT;
    run.cpu_seconds.is_some_and(|busy| missing > MAX_UNCOUNTED_SHARE * busy)
}

/// pmbench gives each of its own jobs a CPU, but not the threads of others.
pub(super) fn relies_on_load_balancing(run: &Run) -> bool {
    let may_have_workers = matches!(run.strategy.as_deref(), Some("workqueue" | "adaptive"));
    Driver::of_engine(&run.engine) != Driver::Pmbench || may_have_workers
}

/// The warnings that follow from the row.
pub(super) fn of_row(
    run: &Run,
    idle_seconds: f64,
    tick_seconds: f64,
) -> impl Iterator<Item = Warning> + use<> {
    let ticks = |seconds: f64| seconds / tick_seconds;
    let busy = run.cpu_seconds.unwrap_or(0.0);
    let is_busy = |cpus: f64| cpus > MAX_IDLE_CPUS && ticks(cpus * idle_seconds) > NOISE_TICKS;
    let is_stolen =
        |steal: f64| steal > MAX_STEAL_SHARE * (busy + steal) && ticks(steal) > NOISE_TICKS;
    let energy_cost = run.energy_j_per_gib.or(run.energy_uj_per_op);
    those([
        (Warning::BusyIdle, run.idle_busy_cpus.is_some_and(is_busy)),
        (Warning::Steal, run.steal_seconds.is_some_and(is_stolen)),
        (Warning::Unsteady, run.bandwidth_cv.is_some_and(|variation| variation > MAX_VARIATION)),
        (Warning::ShortWindow, (ticks(busy).round() as u64) < MIN_COUNT),
        (Warning::BelowIdle, energy_cost.is_some_and(|cost| cost <= 0.0)),
    ])
}

/// For a job whose operations the window's edges cut through.
pub(crate) fn has_few_operations(operations: u64) -> bool {
    operations < MIN_COUNT
}

pub(super) fn those<const N: usize>(checks: [(Warning, bool); N]) -> impl Iterator<Item = Warning> {
    checks.into_iter().filter_map(|(warning, applies)| applies.then_some(warning))
}

/// How a load uses its target.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) load: Load,
    pub(crate) engine: EngineKind,
    pub(crate) mapping: Option<MappingKind>,
    /// The page cache stands between the files and a device.
    pub(crate) page_cache: bool,
}

impl Usage {
    /// Whether a cache, and not the target, may have been measured.
    pub(crate) fn doubts(
        &self,
        cpu_cache_bytes: Option<u64>,
    ) -> impl Iterator<Item = Warning> + use<> {
        let fits = cpu_cache_bytes.is_some_and(|cache| self.load.total_bytes() <= cache);
        those([
            (Warning::FitsCpuCache, self.engine != EngineKind::Null && fits),
            (Warning::PageCache, self.is_served_by_page_cache()),
        ])
    }

    fn is_served_by_page_cache(&self) -> bool {
        let Self { load, mapping, page_cache, .. } = *self;
        let mapped = mapping.is_some();
        if !page_cache || mapping == Some(MappingKind::MapSync) || (load.direct && !mapped) {
            return false;
        }
        let access = Access {
            reads: load.rw.reads(),
            writes: load.rw.writes(),
            is_mapped: mapped,
            flushes_writes: load.sync != SyncMode::None || load.fsync > 0 || load.fdatasync > 0,
            invalidates: load.invalidate,
        };
        access.stays_in_page_cache()
    }
}

/// How a job uses files whose data goes through the page cache.
pub(crate) struct Access {
    pub(crate) reads: bool,
    pub(crate) writes: bool,
    pub(crate) is_mapped: bool,
    pub(crate) flushes_writes: bool,
    /// It drops the files from the cache before each pass.
    pub(crate) invalidates: bool,
}

impl Access {
    pub(crate) fn stays_in_page_cache(&self) -> bool {
        let reads_uncached = self.invalidates && !self.is_mapped && !self.writes;
        (self.writes && !self.flushes_writes) || (self.reads && !reads_uncached)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::Rw;

    #[test]
    fn each_doubt_gives_its_warning_alone() {
        let after = |change: fn(&mut Run)| {
            let mut run = Run {
                cpu_seconds: Some(30.0),
                steal_seconds: Some(0.1),
                idle_busy_cpus: Some(0.01),
                bandwidth_cv: Some(0.02),
                energy_j_per_gib: Some(40.0),
                ..Run::default()
            };
            change(&mut run);
            Vec::from_iter(of_row(&run, 30.0, 0.01))
        };
        assert_eq!(after(|_| {}), []);
        assert_eq!(after(|run| run.idle_busy_cpus = Some(0.3)), [Warning::BusyIdle]);
        assert_eq!(after(|run| run.steal_seconds = Some(1.0)), [Warning::Steal]);
        assert_eq!(after(|run| run.bandwidth_cv = Some(0.2)), [Warning::Unsteady]);
        assert_eq!(
            after(|run| (run.cpu_seconds, run.steal_seconds) = (Some(0.3), Some(0.01))),
            [Warning::ShortWindow]
        );
        assert_eq!(after(|run| run.energy_j_per_gib = Some(-1.0)), [Warning::BelowIdle]);
    }

    #[test]
    fn interrupts_and_isolated_cpus_are_a_doubt_only_where_they_matter() {
        let run =
            |engine: &str| Run { cpu_seconds: Some(10.0), engine: engine.into(), ..Run::default() };
        assert_eq!(
            [1000, 1_000_000].map(|it| lacks_time_of_interrupts(&run("sync"), it)),
            [false, true]
        );
        assert_eq!(
            ["sync", "fio:sync"].map(|it| relies_on_load_balancing(&run(it))),
            [false, true]
        );
    }

    #[test]
    fn a_cache_is_no_doubt_once_it_is_outgrown_bypassed_or_flushed() {
        let after = |change: fn(&mut Usage)| {
            let load = Load { rw: Rw::Write, ..Load::DEFAULT };
            let mut usage =
                Usage { load, engine: EngineKind::Sync, mapping: None, page_cache: true };
            change(&mut usage);
            Vec::from_iter(usage.doubts(Some(32 << 20)))
        };
        assert_eq!(after(|_| {}), [Warning::PageCache]);
        assert_eq!(
            after(|usage| usage.load.size = 1 << 20),
            [Warning::FitsCpuCache, Warning::PageCache]
        );
        assert_eq!(after(|usage| usage.load.direct = true), []);
        assert_eq!(after(|usage| usage.load.fsync = 8), []);
        assert_eq!(after(|usage| usage.load.rw = Rw::Read), []);
        assert_eq!(after(|usage| usage.page_cache = false), []);
        assert_eq!(after(|usage| usage.mapping = Some(MappingKind::MapSync)), []);
        assert_eq!(after(|usage| usage.mapping = Some(MappingKind::Shared)), [Warning::PageCache]);
    }
}
