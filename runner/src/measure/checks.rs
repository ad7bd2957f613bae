//! When a run's numbers deserve a warning. `docs/method.md` lists the thresholds.

use pmbench_schema::{Run, Warning};

use crate::engine::{EngineKind, MappingKind};
use crate::load::{Load, SyncMode};

const MAX_IDLE_CPUS: f64 = 0.05;
const MAX_STEAL_SHARE: f64 = 0.02;
const MAX_VARIATION: f64 = 0.1;
/// With fewer ticks or operations, one more or less is over 2%.
const MIN_COUNT: u64 = 50;
/// This many ticks can be chance, however short the time.
const NOISE_TICKS: f64 = 2.5;

/// What the checks need beside the row.
pub(super) struct Evidence<'a> {
    pub(super) load: &'a Load,
    pub(super) engine: EngineKind,
    pub(super) mapping: Option<MappingKind>,
    pub(super) page_cache: bool,
    pub(super) cache_bytes: Option<u64>,
    pub(super) fewest_operations: u64,
    pub(super) idle_seconds: f64,
    pub(super) tick_seconds: f64,
    pub(super) sensor_failed: bool,
}

pub(super) fn warnings(run: &Run, evidence: &Evidence) -> impl Iterator<Item = Warning> {
    let ticks = |seconds: f64| seconds / evidence.tick_seconds;
    let busy = run.cpu_seconds.unwrap_or(0.0);
    let applies = move |warning: &Warning| match warning {
        Warning::BusyIdle => run.idle_busy_cpus.is_some_and(|cpus| {
            cpus > MAX_IDLE_CPUS && ticks(cpus * evidence.idle_seconds) > NOISE_TICKS
        }),
        Warning::Steal => run.steal_seconds.is_some_and(|steal| {
            steal > MAX_STEAL_SHARE * (busy + steal) && ticks(steal) > NOISE_TICKS
        }),
        Warning::Unsteady => run.bandwidth_cv.is_some_and(|variation| variation > MAX_VARIATION),
        Warning::ShortWindow => (ticks(busy).round() as u64) < MIN_COUNT,
        Warning::FewOperations => evidence.fewest_operations < MIN_COUNT,
        Warning::FitsCpuCache => {
            evidence.engine != EngineKind::Null
                && evidence.cache_bytes.is_some_and(|cache| evidence.load.total_bytes() <= cache)
        }
        Warning::PageCache => served_by_page_cache(evidence),
        Warning::SensorFailed => evidence.sensor_failed,
        Warning::BelowIdle => run.energy_j_per_gib.is_some_and(|cost| cost <= 0.0),
    };
    Warning::ALL.into_iter().filter(applies)
}

fn served_by_page_cache(&Evidence { load, mapping, page_cache, .. }: &Evidence) -> bool {
    let mapped = mapping.is_some();
    if !page_cache || mapping == Some(MappingKind::MapSync) || (load.direct && !mapped) {
        return false;
    }
    let writes_flushed = load.sync != SyncMode::None || load.fsync > 0 || load.fdatasync > 0;
    let reads_uncached = load.invalidate && !mapped && !load.rw.is_mixed();
    (load.rw.writes() && !writes_flushed) || (load.rw.reads() && !reads_uncached)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::DEFAULT_LOAD;
    use crate::load::Rw;

    const WRITES: Load = Load { rw: Rw::Write, ..DEFAULT_LOAD };

    fn after(change: fn(&mut Run, &mut Evidence)) -> Vec<Warning> {
        let mut run = Run {
            cpu_seconds: Some(30.0),
            steal_seconds: Some(0.1),
            idle_busy_cpus: Some(0.01),
            bandwidth_cv: Some(0.02),
            energy_j_per_gib: Some(40.0),
            ..Run::default()
        };
        let mut evidence = Evidence {
            load: &DEFAULT_LOAD,
            engine: EngineKind::Sync,
            mapping: None,
            page_cache: true,
            cache_bytes: Some(32 << 20),
            fewest_operations: 1000,
            idle_seconds: 30.0,
            tick_seconds: 0.01,
            sensor_failed: false,
        };
        change(&mut run, &mut evidence);
        warnings(&run, &evidence).collect()
    }

    #[test]
    fn each_doubt_gives_its_warning_alone() {
        assert_eq!(after(|_, _| {}), []);
        assert_eq!(after(|run, _| run.idle_busy_cpus = Some(0.3)), [Warning::BusyIdle]);
        assert_eq!(after(|run, _| run.steal_seconds = Some(1.0)), [Warning::Steal]);
        assert_eq!(after(|run, _| run.bandwidth_cv = Some(0.2)), [Warning::Unsteady]);
        assert_eq!(
            after(|run, _| (run.cpu_seconds, run.steal_seconds) = (Some(0.3), Some(0.01))),
            [Warning::ShortWindow]
        );
        assert_eq!(after(|_, seen| seen.fewest_operations = 3), [Warning::FewOperations]);
        assert_eq!(after(|_, seen| seen.cache_bytes = Some(256 << 20)), [Warning::FitsCpuCache]);
        assert_eq!(after(|_, seen| seen.load = &WRITES), [Warning::PageCache]);
        assert_eq!(after(|_, seen| seen.sensor_failed = true), [Warning::SensorFailed]);
        assert_eq!(after(|run, _| run.energy_j_per_gib = Some(-1.0)), [Warning::BelowIdle]);
    }

    #[test]
    fn the_page_cache_is_no_doubt_once_it_is_bypassed_or_flushed() {
        assert_eq!(after(|_, seen| seen.load = &Load { direct: true, ..WRITES }), []);
        assert_eq!(after(|_, seen| seen.load = &Load { fsync: 8, ..WRITES }), []);
        assert_eq!(after(|_, seen| (seen.load, seen.page_cache) = (&WRITES, false)), []);
        assert_eq!(after(|_, seen| seen.mapping = Some(MappingKind::MapSync)), []);
        assert_eq!(after(|_, seen| seen.mapping = Some(MappingKind::Shared)), [Warning::PageCache]);
    }
}
