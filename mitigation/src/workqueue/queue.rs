//! The requests that wait for a worker, and the workers that wait for a request.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use super::request::CopyRequest;
use super::spin::SpinBudget;

pub(super) struct Queue {
    state: Mutex<State>,
    /// Lets a worker spin without taking the lock.
    has_requests: AtomicBool,
    request_came: Condvar,
    limit_changed: Condvar,
}

struct State {
    requests: VecDeque<CopyRequest>,
    /// Workers with a lower number serve, and the others sleep.
    limit: u32,
    sleeping_workers: usize,
    spinning_workers: usize,
    is_closed: bool,
}

impl Queue {
    pub(super) fn new() -> Self {
        let state = State {
            // With room, so that a write allocates nothing.
            requests: VecDeque::with_capacity(1024),
            limit: 1,
            sleeping_workers: 0,
            spinning_workers: 0,
            is_closed: false,
        };
        Self {
            state: state.into(),
            has_requests: false.into(),
            request_came: Condvar::new(),
            limit_changed: Condvar::new(),
        }
    }

    pub(super) fn set_limit(&self, limit: u32) {
        self.state().limit = limit;
        self.wake_all();
    }

    pub(super) fn close(&self) {
        self.state().is_closed = true;
        self.wake_all();
    }

    fn wake_all(&self) {
        self.request_came.notify_all();
        self.limit_changed.notify_all();
    }

    pub(super) fn post(&self, request: CopyRequest) {
        let mut state = self.state();
        state.requests.push_back(request);
        let needs_sleeper =
            state.sleeping_workers > 0 && state.requests.len() > state.spinning_workers;
        self.has_requests.store(true, Relaxed);
        drop(state);
        if needs_sleeper {
            self.request_came.notify_one();
        }
    }

    /// The next request for the worker with this number, or `None` once the queue is closed.
    pub(super) fn take(&self, worker: u32, spin: Option<&SpinBudget>) -> Option<CopyRequest> {
        let mut state = self.state();
        if let Some(budget) = spin.filter(|_| state.requests.is_empty()) {
            state.spinning_workers += 1;
            drop(state);
            budget.spin_until(|| self.has_requests.load(Relaxed));
            state = self.state();
            state.spinning_workers -= 1;
        }
        while !state.is_closed {
            if worker >= state.limit {
                // A request may have counted on this worker.
                self.request_came.notify_one();
                state = self.limit_changed.wait(state).unwrap_or_else(PoisonError::into_inner);
            } else if let Some(request) = state.requests.pop_front() {
                self.has_requests.store(!state.requests.is_empty(), Relaxed);
                return Some(request);
            } else {
                state.sleeping_workers += 1;
                state = self.request_came.wait(state).unwrap_or_else(PoisonError::into_inner);
                state.sleeping_workers -= 1;
            }
        }
        None
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
