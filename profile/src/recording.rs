//! Samples every CPU, and counts the samples that fall into the window.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::errno::Errno;
use pmbench_perf::{Body, Event, Record, Sample, Scope, Streams, Task, monotonic_ns};

use crate::PERIOD_NS;
use crate::kernel::Landmarks;
use crate::processes::Processes;
use crate::tally::{Place, Tally, Thread};

/// What any user may lock for each CPU. Starting a program takes about a KiB of it.
const RING_PAGES: usize = 128;
const TIDY_PERIOD_NS: u64 = 1_000_000_000;
/// The kernel gives the machine's own PID namespace this inode.
const FIRST_PID_NAMESPACE: u64 = 0xefff_fffc;

/// Samples until it is finished or dropped. It has no thread of its own.
pub struct Recording {
    streams: Streams,
    counter: Counter,
    tidied_ns: u64,
}

/// Turns records into a tally.
#[derive(Default)]
pub(crate) struct Counter {
    pub(crate) landmarks: Landmarks,
    /// Whether idle CPUs are sampled too, for the soft interrupts that they handle.
    pub(crate) samples_idle_cpus: bool,
    pub(crate) processes: Processes,
    pub(crate) window_ns: Range<u64>,
    pub(crate) tally: Tally,
}

pub(crate) fn check_permission() -> Result<()> {
    open(timer()?).map(drop)
}

fn timer() -> Result<Event> {
    Ok(Event { ring_pages: RING_PAGES, ..Event::timer(PERIOD_NS)? })
}

fn open(event: Event) -> Result<Streams> {
    let mut streams = Streams::default();
    let Err(error) = streams.add(&[event], &Scope::Machine) else { return Ok(streams) };
    if matches!(error.downcast_ref(), Some(Errno::EACCES)) && !nix::unistd::geteuid().is_root() {
        return Err(anyhow!(
            "cannot sample the whole system: permission denied; \
             run as root, or `sysctl kernel.perf_event_paranoid=0`"
        ));
    }
    Err(error)
}

impl Recording {
    /// The longest that the kernel's buffers should wait for [`keep_up`](Self::keep_up).
    pub const MAX_PAUSE: Duration = Duration::from_millis(100);

    pub(crate) fn start(landmarks: Landmarks) -> Result<Self> {
        // In a container, the idle task and all processes outside have the same number, 0.
        let namespace = std::fs::metadata("/proc/self/ns/pid");
        let is_in_container = namespace.is_ok_and(|it| it.ino() != FIRST_PID_NAMESPACE);
        let samples_idle_cpus = landmarks.are_known() && !is_in_container;
        let mut event =
            if landmarks.are_known() { timer()?.with_kernel_stacks() } else { timer()? };
        event.attributes.set_exclude_idle((!samples_idle_cpus).into());
        // First the events, so that whatever changes while the processes are read leaves a record.
        let streams = open(event)?;
        let processes = Processes::read();
        let counter = Counter { landmarks, samples_idle_cpus, processes, ..Counter::default() };
        Ok(Self { streams, counter, tidied_ns: monotonic_ns() })
    }

    /// Samples count from now on.
    pub fn open_window(&mut self) {
        self.counter.window_ns = monotonic_ns()..u64::MAX;
    }

    /// Empties the kernel's buffers.
    pub fn keep_up(&mut self) {
        let now_ns = monotonic_ns();
        self.streams.take(now_ns).for_each(|record| self.counter.enter(record));
        if now_ns - self.tidied_ns > TIDY_PERIOD_NS {
            self.tidied_ns = now_ns;
            self.counter.processes.forget_ended(now_ns);
        }
    }

    /// `window` is its length. It must have closed since the last call of `keep_up`.
    pub fn finish(mut self, window: Duration) -> Tally {
        self.counter.window_ns.end = self.counter.window_ns.start + window.as_nanos() as u64;
        self.keep_up();
        let mut tally = self.counter.tally;
        tally.lost_records = tally.lost_records.max(self.streams.overflows());
        tally
    }
}

impl Counter {
    /// Records must come in the order of their time.
    pub(crate) fn enter(&mut self, record: Record) {
        let is_in_window = self.window_ns.contains(&record.time_ns);
        match &record.body {
            Body::Sample(sample) if is_in_window => self.count(record.task, sample),
            // A loss before the window may have cost the names of processes that run within it.
            Body::Overflow(lost) | Body::Dropped(lost) => self.tally.lost_records += lost,
            // The limit is for each tick, so a CPU that sleeps through its ticks reaches it too.
            Body::Throttle if is_in_window && !self.is_idle(record.task) => {
                self.tally.throttles += 1;
            }
            _ => self.processes.enter(record),
        }
    }

    fn is_idle(&self, task: Task) -> bool {
        self.samples_idle_cpus && task.pid == 0
    }

    fn count(&mut self, task: Task, sample: &Sample) {
        let thread = if self.landmarks.is_in_soft_interrupt(&sample.kernel_stack) {
            Thread::SoftInterrupt
        } else if self.is_idle(task) {
            return;
        } else if let Some(address) = self.landmarks.work_item(&sample.kernel_stack) {
            Thread::WorkItem(address)
        } else {
            self.processes.thread(task)
        };
        let place = if sample.is_user {
            self.processes.place(task, sample.ip)
        } else {
            Place::Kernel(sample.ip)
        };
        self.tally.add(thread, place);
    }
}
