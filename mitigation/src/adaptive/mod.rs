//! Watches the device's bandwidth and the writers' CPU time, and chooses the way and the limit.

mod meter;
mod search;
mod tally;

use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use meter::{MIN_REPORT_BYTES, Meter, Report, Reports};
use nix::time::ClockId;
use search::{Choice, Load, Search};
use tally::{LastReport, Tally};

use crate::node::NodeCpus;
use crate::semaphore::Semaphore;
use crate::workqueue::Workqueue;
use crate::{Distance, Medium, Strategy, os_thread};

pub(crate) struct Adaptive {
    id: usize,
    /// The index of a [`Choice`].
    choice: AtomicUsize,
    report_bytes: AtomicU64,
    /// Smaller writes are never handed to workers.
    min_size: usize,
    node_cpus: Option<NodeCpus>,
    semaphore: Semaphore,
    workqueue: Workqueue,
    reports: Reports,
    bytes_by_choice: [AtomicU64; Choice::COUNT],
    chooser: Mutex<Chooser>,
}

/// Whichever thread reports runs it; there is no thread of its own.
struct Chooser {
    meter: Meter,
    search: Search,
    max_workers: u32,
}

impl Adaptive {
    pub(crate) fn new(medium: &Medium, node_cpus: Option<NodeCpus>, min_size: usize) -> Self {
        let max_workers = node_cpus.as_ref().map_or(u32::MAX, NodeCpus::count);
        Self {
            id: Tally::new_writer_id(),
            choice: Choice::Direct.index().into(),
            report_bytes: MIN_REPORT_BYTES.into(),
            min_size,
            semaphore: Semaphore::new(1),
            workqueue: Workqueue::new(medium, node_cpus.clone()),
            node_cpus,
            reports: Reports::default(),
            bytes_by_choice: Default::default(),
            chooser: Chooser { meter: Meter::new(), search: Search::new(), max_workers }.into(),
        }
    }

    #[inline]
    fn choice(&self) -> Choice {
        Choice::from_index(self.choice.load(Acquire))
    }

    pub(crate) fn in_use(&self) -> Strategy {
        self.choice().strategy()
    }

    pub(crate) fn bytes_by_choice(&self) -> Vec<(Strategy, u64)> {
        let bytes_of = |choice: Choice| self.bytes_by_choice[choice.index()].load(Relaxed);
        let used = Choice::all().filter(|&choice| bytes_of(choice) > 0);
        used.map(|choice| (choice.strategy(), bytes_of(choice))).collect()
    }

    #[inline]
    pub(crate) fn write(&self, medium: &Medium, dst: &mut [u8], src: &[u8]) {
        let choice = self.choice();
        let is_report_due = self.count(src.len());
        let read_clock =
            || is_report_due.then(|| os_thread::cpu_ns(ClockId::CLOCK_THREAD_CPUTIME_ID));
        // Linux likes to preempt a thread that reads its clock, so it holds no permit then.
        let cpu_ns = match choice {
            // Preempted threads stand for running ones in the model of Optane, which must see them all.
            Choice::Direct => medium.write_and(dst, src, read_clock),
            Choice::Workqueue(_) if src.len() >= self.min_size && self.was_remote() => {
                self.workqueue.write(dst, src);
                read_clock()
            }
            Choice::Semaphore(_) | Choice::Workqueue(_) => {
                let permit = self.semaphore.acquire();
                medium.write(dst, src);
                drop(permit);
                read_clock()
            }
        };
        if let Some(cpu_ns) = cpu_ns {
            Tally::with(self.id, |tally| self.report(tally, choice, medium, src.len(), cpu_ns));
        }
    }

    /// Says whether this thread should report after this write.
    #[inline]
    fn count(&self, write_len: usize) -> bool {
        Tally::with(self.id, |tally| {
            let unreported_bytes = tally.unreported_bytes.get() + write_len as u64;
            tally.unreported_bytes.set(unreported_bytes);
            let is_new = tally.last_report.get().is_none();
            unreported_bytes >= self.report_bytes.load(Relaxed) || is_new
        })
    }

    /// Where this thread ran when it last reported. Threads seldom change their node.
    fn was_remote(&self) -> bool {
        let last_report = Tally::with(self.id, |tally| tally.last_report.get());
        last_report.is_some_and(|report| report.was_remote)
    }

    fn is_remote(&self, medium: &Medium) -> bool {
        match medium.emulated_distance() {
            Some(distance) => distance == Distance::Remote,
            None => self.node_cpus.as_ref().is_some_and(|cpus| !cpus.run_this_thread()),
        }
    }

    #[cold]
    fn report(
        &self,
        tally: &Tally,
        choice: Choice,
        medium: &Medium,
        write_len: usize,
        cpu_ns: u64,
    ) {
        let bytes = tally.unreported_bytes.take();
        self.bytes_by_choice[choice.index()].fetch_add(bytes, Relaxed);

        let is_remote = self.is_remote(medium);
        let last_report = tally.last_report.get().filter(|last| last.writer_id == self.id);
        let epoch = self.reports.add(Report {
            bytes,
            cpu_ns_since_epoch: last_report
                .map(|last| (cpu_ns.saturating_sub(last.cpu_ns), last.epoch)),
            is_remote: is_remote && write_len >= self.min_size,
        });
        let report = LastReport { writer_id: self.id, epoch, cpu_ns, was_remote: is_remote };
        tally.last_report.set(Some(report));

        if let Ok(mut chooser) = self.chooser.try_lock() {
            self.choose(&mut chooser);
        }
    }

    fn choose(&self, chooser: &mut Chooser) {
        let Some(epoch) = chooser.meter.end_epoch(&self.reports, || self.workqueue.cpu_ns()) else {
            return;
        };
        self.report_bytes.store(epoch.report_bytes, Relaxed);
        let max_workers = if epoch.has_remote_threads { chooser.max_workers } else { 0 };
        let choice =
            chooser.search.next(epoch.sample, Load { threads: epoch.threads, max_workers });
        if choice == self.choice() {
            return;
        }
        let strategy = choice.strategy();
        if let Strategy::Workqueue { limit } = strategy
            && self.workqueue.set_limit(limit).is_err()
        {
            // A cpuset or a limit on threads forbids more. The search starts anew with fewer.
            chooser.max_workers = self.workqueue.started_workers();
            return;
        }
        // Without a limit, those that still wait must get through.
        self.semaphore.set_limit(strategy.limit().unwrap_or(u32::MAX));
        self.choice.store(choice.index(), Release);
    }
}
