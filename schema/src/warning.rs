//! Reasons to doubt a run, each with a next step.

use strum::{EnumIter, IntoStaticStr};

/// A doubt about a finished run. `runs.csv` stores its [`code`](Self::code).
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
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
    UnwrittenData,
    PartlyMitigated,
    ReadsHoles,
    ProfileGap,
    OtherStores,
    MeterStale,
    UncountedInterrupts,
    IsolatedCpus,
    AccountGap,
}

impl Warning {
    pub fn code(self) -> &'static str {
        self.into()
    }

    /// What was seen, and what it does to the numbers.
    pub fn finding(self) -> &'static str {
        self.words().0
    }

    pub fn next_step(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::BusyIdle => (
                "the machine was busy during the idle baseline, and that load counts as CPU cost",
                "stop other programs (`top` shows them) and run again",
            ),
            Self::Steal => (
                "the hypervisor took CPU time away (steal time), which lowers bandwidth",
                "use dedicated CPUs or bare metal",
            ),
            Self::Unsteady => (
                "the load was unsteady: bandwidth varied by over 10% within the measured window",
                "raise `ramp_time` and `runtime`; on pmbench's own engines, samples.csv shows \
                 the bandwidth over time",
            ),
            Self::ShortWindow => (
                "the measured window is so short that one tick of the kernel's clock is over 2% \
                 of the CPU time",
                "raise `runtime`, or measure a longer command",
            ),
            Self::FewOperations => (
                "a job finished under 50 operations in the measured window, so its bytes are \
                 counted in steps of over 2%",
                "raise `runtime`, or lower `bs` or `numjobs`",
            ),
            Self::FitsCpuCache => (
                "the data fit in the CPU cache, so the cache and not the target may have served \
                 the accesses",
                "raise `size` to several times the cache that `pmbench doctor` shows",
            ),
            Self::PageCache => (
                "the page cache, not the device, may have served the accesses",
                "set `sync`, `fsync` or `direct` for writes, and `direct` for reads",
            ),
            Self::SensorFailed => (
                "a sensor failed, so its values are empty",
                "the `note` column of runs.csv gives the cause and the remedy",
            ),
            Self::BelowIdle => (
                "power under load was not above the idle baseline, so the energy cost means nothing",
                "let the machine settle, raise `sweep.idle`, and check that the meter covers the target",
            ),
            Self::MeterGap => (
                "a meter gave no readings for up to 5% of a run's window or of the idle \
                 baseline, so power is the mean of the remaining time",
                "`gap_s` and `note` in energy.csv give the length and the cause of the gap",
            ),
            Self::MeterLag => (
                "a run's window or the idle baseline is shorter than four times a meter's lag, \
                 so its readings may show earlier power",
                "raise `runtime` or measure a longer command, and raise `sweep.idle`",
            ),
            Self::MeterStale => (
                "a meter's reading stood still for over a quarter of the measured window, so it \
                 may show earlier power",
                "`note` in energy.csv has the details, and `pmbench doctor --verify` tells how often the meter refreshes",
            ),
            Self::UncountedInterrupts => (
                "devices raised many interrupts, and this kernel counts their time on an idle CPU as idle, so the CPU cost is too low",
                "boot a kernel with CONFIG_IRQ_TIME_ACCOUNTING, or compare the energy costs",
            ),
            Self::IsolatedCpus => (
                "the kernel does not spread threads over isolated CPUs, so the threads of fio, a \
                 command or a workqueue may have shared one CPU",
                "run pmbench on CPUs outside `isolcpus`, or pin each thread, as by fio's `cpus_allowed_policy=split`",
            ),
            Self::AccountGap => (
                "the accounting has missed samples, so its counters are too low",
                "`account/lost`, `throttled`, `unreadable` and `unsized` in counters.csv give the numbers",
            ),
            Self::IncludesSetup => (
                "the measured window includes fio's start, layout or ramp, in which fio counts \
                 no bytes, and that time adds to the costs",
                "run longer, or give the job file to `pmbench sweep` and remove `create_serialize=0`",
            ),
            Self::SoftwareDma => (
                "a kernel thread simulated the DMA engine, so the CPU made the copies and the \
                 costs are not the costs of DMA",
                "measure on a machine with I/OAT or DSA, and without pm_soft_dma",
            ),
            Self::PartlyMitigated => (
                "some writes bypassed the target's mitigation strategy; `note` in runs.csv gives \
                 their share",
                "lower `min_size` in `mitigation`; the kernel module cannot mitigate writes to \
                 mapped files",
            ),
            Self::UnwrittenData => (
                "the command left data in the page cache, so writing it to the device is not in the costs",
                "make the program sync its files, or end the command with `sync -f {dir}`",
            ),
            Self::ReadsHoles => (
                "a job read a file with holes or unwritten extents, which read as zeros without \
                 touching the device",
                "write the whole file first, or delete it so that it is laid out anew",
            ),
            Self::OtherStores => (
                "under a mitigation strategy, PMFS writes with non-temporal stores and not with \
                 clwb, so a gain over `none` may come from the strategy or from the other kind \
                 of store",
                "for a baseline with the same stores, use `semaphore` with a limit of 1024",
            ),
            Self::ProfileGap => (
                "the profile has lost samples, or does not add up to the run's CPU time",
                "the `note` column of runs.csv gives the cause and the remedy",
            ),
        }
    }
}
