//! The thread that keeps up with the samples, and its handle.

mod setup;
mod state;

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::ledger::Span;
use crate::pin::Identity;
use crate::{Change, Options, Report, Scope, Source, Task};
use setup::Setup;
use state::State;

const STEP: Duration = Duration::from_millis(20);
/// Of changes that nobody reads.
const BACKLOG: usize = 10_000;

/// Samples until it is dropped, and then releases every thread.
pub struct Accountant {
    state: Arc<Mutex<State>>,
    changes: Receiver<Change>,
    source: Source,
    counts_kernel: bool,
    notes: Vec<String>,
    processes: Vec<Option<Identity>>,
    thread: Option<(Sender<()>, JoinHandle<()>)>,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Accountant {
    /// Releases the threads that a killed accountant has left pinned. Call it before [`start`](Self::start).
    pub fn restore_leftovers() -> Vec<Change> {
        state::restore_leftovers()
    }

    pub fn start(options: &Options) -> Result<Self> {
        let mut setup = Setup::new(options)?;
        let (source, counts_kernel, notes) =
            (setup.source, setup.counts_kernel, std::mem::take(&mut setup.notes));
        let (sender, changes) = mpsc::sync_channel(BACKLOG);
        let state = Arc::new(Mutex::new(State::new(setup, options, sender)?));
        let ((stop, stopped), shared) = (mpsc::channel(), state.clone());
        let thread = thread::Builder::new().name("accountant".into()).spawn(move || {
            while stopped.recv_timeout(STEP) == Err(RecvTimeoutError::Timeout) {
                let mut state = lock(&shared);
                if pmbench_host::interrupt::is_requested() {
                    state.stop_pinning();
                }
                state.step();
            }
        });
        let thread = Some((stop, thread.context("cannot start a thread")?));
        let pids = if let Scope::Processes(pids) = &options.scope { &pids[..] } else { &[] };
        let processes = pids.iter().map(|&pid| Identity::of(Task { pid, tid: pid })).collect();
        Ok(Self { state, changes, processes, source, counts_kernel, notes, thread })
    }

    pub fn source(&self) -> Source {
        self.source
    }

    /// Without the privilege for that, CPU time is that in user space.
    pub fn counts_kernel(&self) -> bool {
        self.counts_kernel
    }

    /// What is not measured, and why.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Whether all of [`Scope::Processes`] have ended.
    pub fn has_outlived_its_processes(&self) -> bool {
        !self.processes.is_empty()
            && !self.processes.iter().flatten().any(|process| process.is_alive())
    }

    pub fn next_change(&self, within: Duration) -> Option<Change> {
        self.changes.recv_timeout(within).ok()
    }

    /// Since the last call, or the start.
    pub fn interval(&self) -> Report {
        lock(&self.state).report(Span::Interval)
    }

    /// Releases every thread, and reports all time.
    pub fn finish(&mut self) -> Report {
        self.join();
        let mut state = lock(&self.state);
        let report = state.report(Span::Total);
        state.stop_pinning();
        report
    }

    fn join(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Drop for Accountant {
    fn drop(&mut self) {
        self.join();
    }
}
