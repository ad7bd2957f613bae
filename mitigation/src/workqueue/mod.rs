//! Threads on the memory's node that copy for others.
//!
//! Waking a thread on another core takes longer than a short copy. So for short copies, as many
//! callers as there are workers take turns at spinning, and the others sleep as on a semaphore.
//! For long copies, and wherever spinning does not pay, all callers queue up and sleep.

mod queue;
mod request;
mod spin;

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::JoinHandle;

use nix::time::ClockId;
use queue::Queue;
use request::CopyRequest;
use spin::SpinBudget;

use crate::semaphore::Semaphore;
use crate::{Medium, node::NodeCpus, os_thread};

/// On PM, a longer copy outlasts a sleep and a wake-up.
const MAX_SPIN_BYTES: usize = 32 << 10;

pub(crate) struct Workqueue {
    shared: Arc<Shared>,
    /// For the callers that spin.
    turns: Semaphore,
    workers: Mutex<Vec<Worker>>,
}

struct Shared {
    queue: Queue,
    spin: SpinBudget,
    /// As the workers see it.
    medium: Medium,
    /// Without them, a worker may run where the thread that starts it may.
    cpus: Option<NodeCpus>,
}

struct Worker {
    thread: JoinHandle<()>,
    cpu_clock: ClockId,
}

impl Workqueue {
    /// It has no worker until [`set_limit`](Self::set_limit) has succeeded.
    pub(crate) fn new(medium: &Medium, cpus: Option<NodeCpus>) -> Self {
        let shared =
            Shared { queue: Queue::new(), spin: SpinBudget::new(), medium: medium.nearby(), cpus };
        Self { shared: shared.into(), turns: Semaphore::new(1), workers: Mutex::default() }
    }

    /// Starts the workers that are missing. Those beyond a lower limit sleep.
    pub(crate) fn set_limit(&self, limit: u32) -> io::Result<()> {
        let mut workers = self.workers();
        for number in workers.len() as u32..limit {
            workers.push(self.start_worker(number)?);
        }
        self.shared.queue.set_limit(limit);
        self.turns.set_limit(limit);
        Ok(())
    }

    fn start_worker(&self, number: u32) -> io::Result<Worker> {
        let shared = self.shared.clone();
        let (sender, receiver) = mpsc::channel();
        let thread = os_thread::spawn_without_signals("pm-worker", move || {
            let pinned = shared.cpus.as_ref().map_or(Ok(()), NodeCpus::pin_this_thread);
            let cpu_clock = pinned.and_then(|()| os_thread::own_cpu_clock());
            let is_ready = cpu_clock.is_ok();
            if sender.send(cpu_clock).is_ok() && is_ready {
                shared.serve(number);
            }
        })?;
        let cpu_clock = receiver.recv().map_err(io::Error::other)??;
        Ok(Worker { thread, cpu_clock })
    }

    pub(crate) fn started_workers(&self) -> u32 {
        self.workers().len() as u32
    }

    /// Of all workers, since they started.
    pub(crate) fn cpu_ns(&self) -> u64 {
        self.workers().iter().map(|worker| os_thread::cpu_ns(worker.cpu_clock)).sum()
    }

    pub(crate) fn write(&self, dst: &mut [u8], src: &[u8]) {
        let Shared { queue, spin, .. } = &*self.shared;
        let spins = src.len() <= MAX_SPIN_BYTES && spin.allows_spin();
        let _turn = spins.then(|| self.turns.acquire());
        CopyRequest::lend(dst, src, spins.then_some(spin), |request| queue.post(request));
    }

    fn workers(&self) -> MutexGuard<'_, Vec<Worker>> {
        self.workers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Shared {
    fn serve(&self, worker: u32) {
        // A caller that spins is likely to be back at once.
        let mut expects_caller = false;
        while let Some(request) = self.queue.take(worker, expects_caller.then_some(&self.spin)) {
            expects_caller = request.caller_spins();
            request.serve(&self.medium);
        }
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        self.shared.queue.close();
        for worker in self.workers().drain(..) {
            let _ = worker.thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    /// It would not end if a request were left to a worker that has been put to sleep.
    #[test]
    fn no_write_is_lost_while_the_limit_changes() {
        let workqueue = Workqueue::new(&Medium::default(), None);
        workqueue.set_limit(1).unwrap();
        let write_often = |len: usize| {
            let mut memory = vec![0; len];
            for value in 1..=250 {
                let source = vec![value; len];
                workqueue.write(&mut memory, &source);
                assert!(memory == source);
            }
        };
        thread::scope(|scope| {
            let writers = [64, 4096, 4096, 70_000].map(|len| scope.spawn(move || write_often(len)));
            for limit in [4, 1, 3, 2, 1].into_iter().cycle() {
                workqueue.set_limit(limit).unwrap();
                thread::yield_now();
                if writers.iter().all(|writer| writer.is_finished()) {
                    break;
                }
            }
        });
        assert_eq!(workqueue.started_workers(), 4);
    }
}
