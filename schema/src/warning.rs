//! Reasons to doubt a run, each with a next step.

/// A doubt about a finished run. `runs.csv` stores its [`code`](Self::code).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Warning {
    BusyIdle,
    Steal,
    Unsteady,
    ShortWindow,
    FewOperations,
    FitsCpuCache,
    PageCache,
    SensorFailed,
    BelowIdle,
    MeterGap,
    MeterLag,
    IncludesSetup,
    SoftwareDma,
}

impl Warning {
    pub const ALL: [Self; 13] = [
        Self::BusyIdle,
        Self::Steal,
        Self::Unsteady,
        Self::ShortWindow,
        Self::FewOperations,
        Self::FitsCpuCache,
        Self::PageCache,
        Self::SensorFailed,
        Self::BelowIdle,
        Self::MeterGap,
        Self::MeterLag,
        Self::IncludesSetup,
        Self::SoftwareDma,
    ];

    pub fn code(self) -> &'static str {
        self.words().0
    }

    /// What was seen, and what it does to the numbers.
    pub fn finding(self) -> &'static str {
        self.words().1
    }

    pub fn next_step(self) -> &'static str {
        self.words().2
    }

    fn words(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::BusyIdle => (
                "busy-idle",
                "the machine was busy during the idle baseline, and that load counts as CPU cost",
                "stop other programs (`top` shows them) and run again",
            ),
            Self::Steal => (
                "steal",
                "the hypervisor took CPU time away (steal time), which lowers bandwidth",
                "use dedicated CPUs or bare metal",
            ),
            Self::Unsteady => (
                "unsteady",
                "the load was unsteady: bandwidth varied by over 10% within the window",
                "raise `ramp_time` and `runtime`; samples.csv shows the course",
            ),
            Self::ShortWindow => (
                "short-window",
                "the window is too short for the clock tick: CPU time is coarser than 2%",
                "raise `runtime`, or measure a longer command",
            ),
            Self::FewOperations => (
                "few-operations",
                "a job finished under 50 operations in the window: bytes are coarser than 2%",
                "raise `runtime`, or lower `bs` or `numjobs`",
            ),
            Self::FitsCpuCache => (
                "fits-cpu-cache",
                "the data fit in the CPU cache, which may have served accesses in the target's place",
                "raise `size` to several times the cache that `pmbench doctor` shows",
            ),
            Self::PageCache => (
                "page-cache",
                "the page cache, not the device, may have served the accesses",
                "set `sync`, `fsync` or `direct` for writes, and `direct` for reads",
            ),
            Self::SensorFailed => (
                "sensor-failed",
                "a sensor failed, so its values are empty",
                "the `note` column of runs.csv gives the cause and the remedy",
            ),
            Self::BelowIdle => (
                "below-idle",
                "power under load was not above the idle baseline, so the energy cost means nothing",
                "let the machine settle, raise `sweep.idle`, and check that the meter covers the target",
            ),
            Self::MeterGap => (
                "meter-gap",
                "a meter missed up to 5% of a window, and its power is the mean of the rest",
                "`gap_s` and `note` in energy.csv give the length and the cause",
            ),
            Self::MeterLag => (
                "meter-lag",
                "a window is under four times a meter's lag, so readings may show what came before it",
                "measure for longer, in the idle baseline too",
            ),
            Self::IncludesSetup => (
                "includes-setup",
                "the window holds time in which fio counted no bytes (start, layout or ramp), and that is in the costs",
                "run longer, or give the job file to `pmbench sweep` and remove `create_serialize=0`",
            ),
            Self::SoftwareDma => (
                "software-dma",
                "a software provider played the DMA engine, so the copies were the CPU's and the costs are not those of DMA",
                "measure on a machine with I/OAT or DSA, and without pm_soft_dma",
            ),
        }
    }
}
