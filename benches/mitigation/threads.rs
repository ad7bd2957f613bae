//! Threads that write through the library, with a load that can change while they run.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

use nix::time::ClockId;
use pmbench_mitigation::Writer;
use pmbench_schema::units::GIB;

use crate::outcome::Outcome;

const MAX_JOBS: usize = 8;
const JOB_BYTES: usize = 4 << 20;
const PAGE_BYTES: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) struct Pattern {
    pub(crate) write_bytes: usize,
    /// How long a job computes between two writes.
    pub(crate) pause: Duration,
}

impl Pattern {
    pub(crate) const USUAL: Self = Self { write_bytes: 16 << 10, pause: Duration::ZERO };
}

#[derive(Default)]
#[repr(align(128))]
struct Written(AtomicU64);

#[derive(Default)]
pub(crate) struct Jobs {
    active: AtomicUsize,
    is_over: AtomicBool,
    written: [Written; MAX_JOBS],
}

/// The totals up to one moment. The CPU time is that of this process.
#[derive(Clone, Copy)]
pub(crate) struct Totals {
    pub(crate) time: Instant,
    bytes: u64,
    cpu_time: Duration,
}

impl Totals {
    pub(crate) fn since(self, earlier: Self) -> Outcome {
        let gib = (self.bytes - earlier.bytes) as f64 / GIB as f64;
        Outcome {
            gib_s: gib / (self.time - earlier.time).as_secs_f64(),
            s_per_gib: (self.cpu_time - earlier.cpu_time).as_secs_f64() / gib,
        }
    }
}

/// Lets the waiting jobs of [`Jobs::run`] write.
pub(crate) struct Control<'a> {
    jobs: &'a Jobs,
    threads: Vec<thread::Thread>,
}

impl Control<'_> {
    pub(crate) fn set_jobs(&self, count: usize) {
        self.jobs.active.store(count, Relaxed);
        self.threads.iter().for_each(thread::Thread::unpark);
    }

    pub(crate) fn totals(&self) -> Totals {
        let cpu_time = ClockId::CLOCK_PROCESS_CPUTIME_ID.now().map(Duration::from);
        Totals {
            time: Instant::now(),
            bytes: self.jobs.written.iter().map(|written| written.0.load(Relaxed)).sum(),
            cpu_time: cpu_time.unwrap_or_default(),
        }
    }
}

impl Jobs {
    /// The jobs end when `script` does.
    pub(crate) fn run<T>(
        writer: &Writer,
        pattern: Pattern,
        script: impl FnOnce(&Control) -> T,
    ) -> T {
        let jobs = &Self::default();
        let mut memories = vec![vec![1; JOB_BYTES + PAGE_BYTES]; MAX_JOBS];
        thread::scope(|scope| {
            let mut threads = Vec::new();
            for (number, memory) in memories.iter_mut().enumerate() {
                let job = scope.spawn(move || jobs.write(number, writer, pattern, memory));
                threads.push(job.thread().clone());
            }
            let control = Control { jobs, threads };
            let result = script(&control);
            jobs.is_over.store(true, Relaxed);
            control.set_jobs(MAX_JOBS);
            result
        })
    }

    fn write(&self, number: usize, writer: &Writer, pattern: Pattern, memory: &mut [u8]) {
        let first_page = memory.as_ptr().align_offset(PAGE_BYTES);
        let source = vec![2; pattern.write_bytes];
        for offset in (0..JOB_BYTES).step_by(source.len()).cycle() {
            while number >= self.active.load(Relaxed) {
                thread::park();
            }
            if self.is_over.load(Relaxed) {
                return;
            }
            writer.write(&mut memory[first_page + offset..][..source.len()], &source);
            self.written[number].0.fetch_add(source.len() as u64, Relaxed);
            let start = Instant::now();
            while start.elapsed() < pattern.pause {}
        }
    }
}
