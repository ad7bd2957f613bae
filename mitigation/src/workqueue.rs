//! Threads on the memory's node that copy for others, who sleep meanwhile.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle, Thread};

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

use crate::Medium;

/// What a caller of [`Workqueue::write`] has lent, until `is_done` is set.
struct Errand {
    dst: *mut [u8],
    src: *const [u8],
    is_done: *const AtomicBool,
    caller: Thread,
}

// SAFETY: the pointers stand for references that may be sent, and their owner
// leaves them alone until the errand is done.
unsafe impl Send for Errand {}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    has_news: Condvar,
}

#[derive(Default)]
struct State {
    errands: VecDeque<Errand>,
    sleepers: u32,
    is_closed: bool,
}

pub(crate) struct Workqueue {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
}

impl Workqueue {
    /// The workers may run on any of `cpus` or, if that is empty, where the caller may.
    pub(crate) fn start(workers: u32, medium: &Medium, cpus: &[usize]) -> io::Result<Self> {
        let mut queue = Self { shared: Arc::default(), workers: Vec::new() };
        // With room, so that a write allocates nothing.
        queue.shared.state().errands.reserve(1024);
        let mut set = CpuSet::new();
        cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
        let (pin, (report, reports)) =
            ((!cpus.is_empty()).then_some(set), std::sync::mpsc::channel());
        for _ in 0..workers {
            let (shared, medium, report) = (queue.shared.clone(), medium.nearby(), report.clone());
            queue.workers.push(thread::Builder::new().name("pm-worker".into()).spawn(
                move || {
                    let _ = report
                        .send(pin.map_or(Ok(()), |set| sched_setaffinity(Pid::from_raw(0), &set)));
                    shared.serve(&medium);
                },
            )?);
            reports.recv().map_err(io::Error::other)??;
        }
        Ok(queue)
    }

    pub(crate) fn write(&self, dst: &mut [u8], src: &[u8]) {
        // A worker must not panic, or its caller would sleep for good.
        assert_eq!(dst.len(), src.len(), "source and destination differ in length");
        let is_done = AtomicBool::new(false);
        let errand = Errand { dst, src, is_done: &is_done, caller: thread::current() };
        let has_sleepers = {
            let mut state = self.shared.state();
            state.errands.push_back(errand);
            state.sleepers > 0
        };
        // Nothing from here on can unwind, so the loans outlive the errand.
        if has_sleepers {
            self.shared.has_news.notify_one();
        }
        while !is_done.load(Acquire) {
            thread::park();
        }
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self, medium: &Medium) {
        while let Some(Errand { dst, src, is_done, caller }) = self.next() {
            // SAFETY: the caller sleeps in `write`, with all three borrowed, until
            // it sees the flag. Setting that is the last use of any of them.
            unsafe {
                medium.write(&mut *dst, &*src);
                (*is_done).store(true, Release);
            }
            caller.unpark();
        }
    }

    fn next(&self) -> Option<Errand> {
        let mut state = self.state();
        while state.errands.is_empty() && !state.is_closed {
            state.sleepers += 1;
            state = self.has_news.wait(state).unwrap_or_else(PoisonError::into_inner);
            state.sleepers -= 1;
        }
        state.errands.pop_front()
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        self.shared.state().is_closed = true;
        self.shared.has_news.notify_all();
        self.workers.drain(..).for_each(|worker| drop(worker.join()));
    }
}
