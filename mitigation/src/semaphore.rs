//! A semaphore for turns of microseconds.
//!
//! Waking a thread takes about as long as a write to PM, so handing each permit
//! to the longest waiter would leave the device idle half of the time. Here a
//! thread that comes straight back keeps going, while the first in the queue
//! sleeps for a short slice and then takes its place.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

/// The whole queue should get through in this time, within the limits of a slice.
const ROUND: Duration = Duration::from_millis(4);
const MIN_SLICE: Duration = Duration::from_micros(100);
const MAX_SLICE: Duration = Duration::from_micros(500);
/// At the end of its slice, a waiter spins for what sleeping again would cost.
const MAX_SPIN: Duration = Duration::from_micros(20);

#[derive(Debug)]
pub(crate) struct Semaphore {
    limit: AtomicU32,
    taken: AtomicU32,
    /// The next permit is for the first in the queue.
    is_reserved: AtomicBool,
    /// The first in the queue sleeps until a permit is returned.
    wants_wake: AtomicBool,
    /// Permits are taken again faster than a waiter can wake, so waking it is futile.
    is_crowded: AtomicBool,
    queue: Mutex<VecDeque<Thread>>,
}

pub(crate) struct Permit<'a>(&'a Semaphore);

impl Semaphore {
    pub(crate) fn new(limit: u32) -> Self {
        Self {
            limit: limit.into(),
            taken: 0.into(),
            is_reserved: false.into(),
            wants_wake: false.into(),
            is_crowded: false.into(),
            // With room, so that waiting allocates nothing.
            queue: VecDeque::with_capacity(1024).into(),
        }
    }

    #[inline]
    pub(crate) fn limit(&self) -> u32 {
        self.limit.load(Relaxed)
    }

    /// Permits beyond a lower limit stay valid until they are returned.
    pub(crate) fn set_limit(&self, limit: u32) {
        self.limit.store(limit, SeqCst);
        self.wake_first();
    }

    #[inline]
    pub(crate) fn acquire(&self) -> Permit<'_> {
        if self.is_reserved.load(Relaxed) || !self.try_take() {
            self.wait();
        }
        Permit(self)
    }

    #[inline]
    fn try_take(&self) -> bool {
        self.taken
            .try_update(SeqCst, SeqCst, |taken| {
                (taken < self.limit.load(SeqCst)).then_some(taken + 1)
            })
            .is_ok()
    }

    #[cold]
    fn wait(&self) {
        let me = thread::current();
        self.queue().push_back(me.clone());
        while self.queue().front().is_some_and(|first| first.id() != me.id()) {
            thread::park();
        }
        self.take_as_first();
        let next = {
            let mut queue = self.queue();
            queue.pop_front();
            queue.front().cloned()
        };
        next.iter().for_each(Thread::unpark);
    }

    fn take_as_first(&self) {
        if self.try_take() || (!self.is_crowded.load(Relaxed) && self.take_after_return()) {
            return;
        }
        let waiters = self.queue().len() as u32;
        thread::sleep((ROUND / waiters).clamp(MIN_SLICE, MAX_SLICE));
        self.is_reserved.store(true, Relaxed);
        let was_free = self.try_take();
        self.is_crowded.store(!was_free, Relaxed);
        if !was_free && !self.take_soon() {
            while !self.take_after_return() {}
        }
        self.is_reserved.store(false, Relaxed);
    }

    fn take_soon(&self) -> bool {
        let start = Instant::now();
        while !self.try_take() {
            if start.elapsed() > MAX_SPIN {
                return false;
            }
        }
        true
    }

    /// Sleeps until a permit is returned, and fails if another thread is faster.
    fn take_after_return(&self) -> bool {
        // First the wish, then the look: whoever returns a permit does the reverse.
        self.wants_wake.store(true, SeqCst);
        if self.try_take() {
            self.wants_wake.store(false, SeqCst);
            return true;
        }
        while self.wants_wake.load(SeqCst) {
            thread::park();
        }
        self.try_take()
    }

    #[inline]
    fn wake_first(&self) {
        if self.wants_wake.load(SeqCst) && self.wants_wake.swap(false, SeqCst) {
            let first = self.queue().front().cloned();
            first.iter().for_each(Thread::unpark);
        }
    }

    fn queue(&self) -> MutexGuard<'_, VecDeque<Thread>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Permit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, SeqCst);
        self.0.wake_first();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_reached_and_never_exceeded() {
        for limit in [1, 3] {
            let (semaphore, inside, most) =
                (Semaphore::new(limit), AtomicU32::new(0), AtomicU32::new(0));
            let visit = |turn: u32| {
                let _permit = semaphore.acquire();
                most.fetch_max(inside.fetch_add(1, SeqCst) + 1, SeqCst);
                if turn.is_multiple_of(200) {
                    thread::sleep(Duration::from_millis(2));
                }
                inside.fetch_sub(1, SeqCst);
            };
            thread::scope(|scope| {
                (0..8).for_each(|_| drop(scope.spawn(|| (0..3000).for_each(visit))))
            });
            assert_eq!(most.into_inner(), limit);
        }
    }

    /// It would not end if the waiters starved.
    #[test]
    fn a_thread_that_always_comes_straight_back_lets_all_others_in() {
        let (semaphore, served) = (Semaphore::new(1), AtomicU32::new(0));
        thread::scope(|scope| {
            let mut permit = semaphore.acquire();
            for _ in 0..20 {
                scope.spawn(|| drop((semaphore.acquire(), served.fetch_add(1, SeqCst))));
            }
            while served.load(SeqCst) < 20 {
                thread::yield_now();
                drop(permit);
                permit = semaphore.acquire();
            }
        });
        assert_eq!(semaphore.taken.into_inner(), 0);
    }

    #[test]
    fn a_waiter_sleeps_until_the_limit_is_raised() {
        let semaphore = Semaphore::new(1);
        let _held = semaphore.acquire();
        thread::scope(|scope| {
            let waiter = thread::Builder::new()
                .name("sleeper".into())
                .spawn_scoped(scope, || drop(semaphore.acquire()));
            let is_asleep = |task: std::fs::DirEntry| {
                std::fs::read_to_string(task.path().join("stat"))
                    .is_ok_and(|stat| stat.contains("(sleeper) S"))
            };
            while !semaphore.wants_wake.load(SeqCst)
                || !std::fs::read_dir("/proc/self/task").unwrap().flatten().any(is_asleep)
            {
                thread::yield_now();
            }
            assert!(!waiter.unwrap().is_finished());
            semaphore.set_limit(2);
        });
    }
}
