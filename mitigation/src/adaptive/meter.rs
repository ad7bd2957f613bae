//! Adds the threads' reports up to epochs.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use super::search::{EPOCH_NS, Sample};

/// An epoch should have two reports of each thread, within these bounds. Each is a system call.
const MIN_REPORTS: u64 = 16;
const MAX_REPORTS: u64 = 64;
pub(super) const MIN_REPORT_BYTES: u64 = 16 << 10;
const MAX_REPORT_BYTES: u64 = 8 << 20;
/// More make no difference to the search. And if each write has a new thread, epochs still end.
const MAX_THREADS: u32 = 128;
/// A thread counts for at least this long after its last report.
const CENSUS_TIME: Duration = Duration::from_millis(400);

pub(super) struct Report {
    pub(super) bytes: u64,
    /// What the thread took for them, and the epoch in which it began. `None` in its first report.
    pub(super) cpu_ns_since_epoch: Option<(u64, u64)>,
    /// Whether workers could have served the thread.
    pub(super) is_remote: bool,
}

/// The reports of the running epoch, in a cache line away from what every write reads.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Reports {
    epoch: AtomicU64,
    count: AtomicU64,
    bytes: AtomicU64,
    /// Those of `bytes` whose CPU time is known, and that time.
    timed_bytes: AtomicU64,
    cpu_ns: AtomicU64,
    /// The threads that have reported since the start of `census_epoch`.
    threads: AtomicU32,
    remote_reports: AtomicU32,
    census_epoch: AtomicU64,
}

impl Reports {
    /// Returns the number of the running epoch.
    pub(super) fn add(&self, report: Report) -> u64 {
        let epoch = self.epoch.load(Relaxed);
        self.count.fetch_add(1, Relaxed);
        self.bytes.fetch_add(report.bytes, Relaxed);
        if report.is_remote {
            self.remote_reports.fetch_add(1, Relaxed);
        }
        let Some((cpu_ns, since_epoch)) = report.cpu_ns_since_epoch else {
            self.threads.fetch_add(1, Relaxed);
            return epoch;
        };
        if since_epoch < self.census_epoch.load(Relaxed) {
            self.threads.fetch_add(1, Relaxed);
        }
        // A thread that was away for longer may have done other work, or had another choice.
        if since_epoch + 1 >= epoch {
            self.timed_bytes.fetch_add(report.bytes, Relaxed);
            self.cpu_ns.fetch_add(cpu_ns, Relaxed);
        }
        epoch
    }
}

pub(super) struct Epoch {
    pub(super) sample: Sample,
    pub(super) threads: u32,
    pub(super) has_remote_threads: bool,
    /// In which amounts the threads should report from now on.
    pub(super) report_bytes: u64,
}

pub(super) struct Meter {
    epoch_start: Instant,
    workers_cpu_ns: u64,
    census_start: Instant,
    /// Of the census before the running one.
    earlier_threads: u32,
    had_remote_threads: bool,
}

impl Meter {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self {
            epoch_start: now,
            workers_cpu_ns: 0,
            census_start: now,
            earlier_threads: 1,
            had_remote_threads: false,
        }
    }

    /// Ends the running epoch, if it is long enough and has enough reports.
    pub(super) fn end_epoch(
        &mut self,
        reports: &Reports,
        read_workers_cpu_ns: impl FnOnce() -> u64,
    ) -> Option<Epoch> {
        let now = Instant::now();
        let ns = now.saturating_duration_since(self.epoch_start).as_nanos() as u64;
        let threads = reports.threads.load(Relaxed).max(self.earlier_threads).min(MAX_THREADS);
        let needed_reports = u64::from(threads).max(MIN_REPORTS / 2);
        if ns < EPOCH_NS || reports.count.load(Relaxed) < needed_reports {
            return None;
        }
        self.epoch_start = now;
        let next_epoch = reports.epoch.fetch_add(1, Relaxed) + 1;
        reports.count.store(0, Relaxed);

        let bytes = reports.bytes.swap(0, Relaxed);
        let timed_bytes = reports.timed_bytes.swap(0, Relaxed);
        let timed_cpu_ns = reports.cpu_ns.swap(0, Relaxed);
        let writers_cpu_ns = timed_cpu_ns as f64 * bytes as f64 / timed_bytes.max(1) as f64;
        let workers_cpu_ns = read_workers_cpu_ns();
        let cpu_ns = writers_cpu_ns as u64 + workers_cpu_ns.saturating_sub(self.workers_cpu_ns);
        self.workers_cpu_ns = workers_cpu_ns;

        let has_remote_threads =
            self.had_remote_threads || reports.remote_reports.load(Relaxed) > 0;
        if now.saturating_duration_since(self.census_start) >= CENSUS_TIME {
            self.census_start = now;
            self.earlier_threads = reports.threads.swap(0, Relaxed).max(1);
            self.had_remote_threads = reports.remote_reports.swap(0, Relaxed) > 0;
            reports.census_epoch.store(next_epoch, Relaxed);
        }

        let wanted_reports = (2 * u64::from(threads)).clamp(MIN_REPORTS, MAX_REPORTS);
        let report_bytes = (bytes.saturating_mul(EPOCH_NS) / ns / wanted_reports)
            .clamp(MIN_REPORT_BYTES, MAX_REPORT_BYTES);
        Some(Epoch {
            sample: Sample { ns, bytes, cpu_ns },
            threads,
            has_remote_threads,
            report_bytes,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A meter whose epoch is long enough, so that only the reports decide.
    fn overdue(meter: &mut Meter) -> &mut Meter {
        meter.epoch_start -= Duration::from_nanos(EPOCH_NS);
        meter
    }

    fn report(cpu_ns_since_epoch: Option<(u64, u64)>) -> Report {
        Report { bytes: 1000, cpu_ns_since_epoch, is_remote: false }
    }

    #[test]
    fn epochs_end_even_if_each_write_has_a_new_thread() {
        let (mut meter, reports) = (Meter::new(), Reports::default());
        let mut epochs = 0;
        for _ in 0..10 * MAX_THREADS {
            reports.add(report(None));
            epochs += u32::from(overdue(&mut meter).end_epoch(&reports, || 0).is_some());
        }
        assert!(epochs >= 9, "{epochs}");
    }

    #[test]
    fn the_cpu_time_has_that_of_the_workers_and_not_that_of_a_thread_that_was_away() {
        let (mut meter, reports) = (Meter::new(), Reports::default());
        reports.epoch.store(5, Relaxed);
        for _ in 0..9 {
            reports.add(report(Some((20, 4))));
        }
        reports.add(report(Some((1_000_000, 1))));
        let sample = overdue(&mut meter).end_epoch(&reports, || 7).unwrap().sample;
        assert_eq!((sample.bytes, sample.cpu_ns), (10_000, 207));
    }
}
