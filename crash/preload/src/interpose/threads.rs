//! Threads, and the calls by which one's work comes to happen before another's.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use pmbench_trace::{Note, Span};

use super::{forward, is_detailed, next, signals};
use crate::hooks::{coin, pause_if};
use crate::pool;
use crate::sys::lock::{self, lock};
use crate::sys::mappings::STORABLE;
use crate::sys::memory::Source;
use crate::sys::unwind::here;
use crate::tracer::{PROCESSES, is_armed, token};

static HAVE_STARTED: AtomicBool = AtomicBool::new(false);

pub(super) fn have_started() -> bool {
    HAVE_STARTED.load(Relaxed)
}

#[inline(always)]
pub(super) fn synchronize(note: Note, token: impl FnOnce() -> u64) {
    let is_shared = || lock::channel().is_some_and(|channel| channel.lock.is_shared.load(Relaxed));
    if is_armed() && is_detailed() && is_shared() {
        let token = token();
        lock().into_iter().for_each(|mut tracer| tracer.synchronize(note, token, Some(here!())));
    }
}

/// The C library sleeps on such an object in the kernel, so one in PM is used through the alias.
fn alias(object: u64) -> u64 {
    STORABLE.find(object).map_or(object, |piece| piece.alias_of(object))
}

/// A lock in PM is not meant to be flushed, but a crash image must have it as it may be.
#[inline(never)]
fn report(object: Source) {
    if let Some((span, mut tracer)) =
        pool::span(object.address(), object.bytes()).and_then(|span| Some((span, lock()?)))
    {
        tracer.note(Note::Volatile, [span, Span::default()], None);
        tracer.report(object, true, here!());
    }
}

/// Each line has the size of the first argument, whether the call releases and acquires it, and functions.
macro_rules! on_objects {
    ($($bytes:literal $releases:literal $acquires:literal: $($name:ident)*;)*) => {$($(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(object: u64, b: u64, c: u64) -> u64 {
            if $releases {
                synchronize(Note::Release, || token(object));
            }
            let used = alias(object);
            // SAFETY: the program has made this call.
            let result = unsafe { forward(next!($name).address(), [used, b, c]) };
            if used != object {
                // SAFETY: the call has just used an object of that size.
                report(unsafe { Source::new(object, $bytes) });
            }
            // A barrier tells one thread that it is the last.
            if $acquires && (result as i32 == 0 || $releases) {
                synchronize(Note::Acquire, || token(object));
            }
            result
        }
    )*)*};
}

on_objects! {
    40 false true: pthread_mutex_lock pthread_mutex_trylock pthread_mutex_timedlock pthread_mutex_clocklock;
    40 true false: pthread_mutex_unlock;
    56 false true: pthread_rwlock_rdlock pthread_rwlock_tryrdlock pthread_rwlock_timedrdlock;
    56 false true: pthread_rwlock_wrlock pthread_rwlock_trywrlock pthread_rwlock_timedwrlock;
    56 true false: pthread_rwlock_unlock;
    4 false true: pthread_spin_lock pthread_spin_trylock;
    4 true false: pthread_spin_unlock;
    32 false true: sem_wait sem_trywait sem_timedwait;
    32 true false: sem_post;
    32 true true: pthread_barrier_wait;
    48 false false: pthread_cond_signal pthread_cond_broadcast;
}

macro_rules! waits {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(condition: u64, mutex: u64, c: u64, d: u64) -> u64 {
            synchronize(Note::Release, || token(mutex));
            // SAFETY: the program has made this call.
            let result = unsafe { forward(next!($name).address(), [alias(condition), alias(mutex), c, d]) };
            // SAFETY: the call has just used objects of these sizes.
            let objects = unsafe { [Source::new(condition, 48), Source::new(mutex, 40)] };
            objects.into_iter().for_each(report);
            synchronize(Note::Acquire, || token(mutex));
            result
        }
    )*};
}

waits!(pthread_cond_wait pthread_cond_timedwait pthread_cond_clockwait);

/// It lives in memory of the C library's, since the tracer's is not for use with signals allowed.
#[derive(Clone, Copy)]
struct Start {
    routine: u64,
    argument: u64,
    token: u64,
    pauses: bool,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    thread: u64,
    attributes: u64,
    routine: u64,
    argument: u64,
) -> u64 {
    static COUNT: AtomicU64 = AtomicU64::new(1);
    HAVE_STARTED.store(true, Relaxed);
    lock::channel().filter(|_| is_armed()).and_then(|_| lock()).inspect(|tracer| tracer.share());
    let (number, seed) = (
        COUNT.fetch_add(1, Relaxed),
        lock::channel().map_or(0, |it| it.settings.pauses.load(Relaxed)),
    );
    let start =
        Start { routine, argument, token: token(number), pauses: seed > 1 && coin(seed, number) };
    synchronize(Note::Release, || start.token);
    // SAFETY: the program has made this call, and the block has room for `start`. The new thread
    // frees it, or else this one.
    unsafe {
        let block = libc::malloc(size_of::<Start>()).cast::<Start>();
        if block.is_null() {
            return libc::EAGAIN as u64;
        }
        block.write(start);
        let result = forward(
            next!(pthread_create).address(),
            [thread, attributes, run as *const () as u64, block as u64],
        );
        if result as i32 != 0 {
            libc::free(block.cast());
        }
        result
    }
}

/// # Safety
/// The block is one that `pthread_create` has made for this thread.
unsafe extern "C" fn run(block: *mut Start) -> u64 {
    // SAFETY: the caller's.
    let start = unsafe {
        let start = block.read();
        libc::free(block.cast());
        start
    };
    signals::allow_faults();
    pause_if(start.pauses);
    synchronize(Note::Acquire, || start.token);
    // SAFETY: the program has asked for a thread that makes this call.
    let result = unsafe { forward(start.routine, [start.argument]) };
    synchronize(Note::Release, own_token);
    result
}

fn own_token() -> u64 {
    // SAFETY: it only reads a register.
    token(unsafe { libc::pthread_self() })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_exit(result: u64) -> u64 {
    synchronize(Note::Release, own_token);
    // SAFETY: the program has made this call.
    unsafe { forward(next!(pthread_exit).address(), [result]) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_join(thread: u64, to: u64) -> u64 {
    // SAFETY: the program has made this call.
    let result = unsafe { forward(next!(pthread_join).address(), [thread, to]) };
    synchronize(Note::Acquire, || token(thread));
    result
}

macro_rules! waits_for_processes {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(a: u64, b: u64, c: u64, d: u64) -> u64 {
            // SAFETY: the program has made this call.
            let result = unsafe { forward(next!($name).address(), [a, b, c, d]) };
            synchronize(Note::Acquire, || PROCESSES);
            result
        }
    )*};
}

waits_for_processes!(wait waitpid waitid wait4 system pclose);
