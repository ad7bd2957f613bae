//! The one lock of all threads and processes. Its holder makes an access and sends its message,
//! so the trace has the order in which things happened.
//!
//! A locked instruction would cost as much as all the rest. So the first thread is the biased owner,
//! and only says that it is inside. The next one ends that for good, with a barrier on every CPU.

use std::cell::UnsafeCell;
use std::ffi::CStr;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, compiler_fence};
use std::time::Duration;

use pmbench_channel::{Channel, Settings};

use super::thread::{self, Hold, Thread};
use super::{entry, raw};
use crate::tracer::Tracer;

const OWN_STACK_BYTES: u64 = 1 << 20;
const SPINS_BETWEEN_LOOKS: u32 = 1024;

static CHANNEL: AtomicPtr<Channel> = AtomicPtr::new(std::ptr::null_mut());
static PROCESS: AtomicU32 = AtomicU32::new(0);
static TRACER: Guarded = Guarded(UnsafeCell::new(None));

struct Guarded(UnsafeCell<Option<Tracer>>);

// SAFETY: only a `Guard` reaches it, and a process has at most one.
unsafe impl Sync for Guarded {}

pub(crate) struct Guard(&'static mut Tracer);

/// The stack of [`Tracer::at_length`]. A process has one, so it also has only one `Tracer`.
pub(crate) struct OwnStack {
    top: u64,
    is_in_use: bool,
}

/// Maps the channel. Its lock lasts as long as the mapping, and tells pmbench that the process runs.
///
/// # Safety
/// It is called once in a process, with the path of a channel that pmbench has made.
pub(crate) unsafe fn attach(path: &CStr) -> Option<()> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the mapping is new, and has a whole channel, for which any bytes will do.
    // Nothing takes the lock before the channel is set.
    unsafe {
        let channel = map_channel(path, None, true)? as *mut Channel;
        let top = raw::fresh_memory(None, OWN_STACK_BYTES, access)? + OWN_STACK_BYTES;
        PROCESS.store(raw::process_id(), Relaxed);
        *TRACER.0.get() = Some(Tracer::new(&*channel, OwnStack { top, is_in_use: false }));
        CHANNEL.store(channel, Release);
    }
    Some(())
}

/// Maps the channel again at its place, since a lock is shared with the parent's mapping. A fork server
/// is no part of a run, and so has none.
///
/// # Safety
/// The path is the one that [`attach`] has got.
pub(crate) unsafe fn attach_again(path: &CStr, is_running: bool) -> Option<()> {
    // SAFETY: the same pages replace the channel's.
    unsafe { map_channel(path, Some(std::ptr::from_ref(channel()?) as u64), is_running) }.map(drop)
}

/// # Safety
/// What is mapped at `place` may be replaced.
unsafe fn map_channel(path: &CStr, place: Option<u64>, is_running: bool) -> Option<u64> {
    let access = (libc::PROT_READ | libc::PROT_WRITE) as u64;
    let sharing = (libc::MAP_SHARED | if place.is_some() { libc::MAP_FIXED } else { 0 }) as u64;
    let bytes = size_of::<Channel>() as u64;
    // SAFETY: the descriptor is our own, and the place is the caller's.
    unsafe {
        let flags = (libc::O_RDWR | libc::O_CLOEXEC) as u64;
        let file = u64::try_from(raw::call(libc::SYS_open, [path.as_ptr() as u64, flags])).ok()?;
        if is_running {
            raw::call(libc::SYS_flock, [file, libc::LOCK_SH as u64]);
        }
        let start = raw::call(libc::SYS_mmap, [place.unwrap_or(0), bytes, access, sharing, file]);
        raw::call(libc::SYS_close, [file]);
        u64::try_from(start).ok()
    }
}

/// The tracer of a fork server, which leaves the channel's lock to the run that is going on.
///
/// # Safety
/// The process has one thread and no guard, and `work` sends no message.
pub(crate) unsafe fn alone(work: impl FnOnce(&mut Tracer)) {
    // SAFETY: the caller's.
    if let Some(tracer) = unsafe { (*TRACER.0.get()).as_mut() } {
        tracer.at_length(work);
    }
}

/// None outside pmbench.
#[inline(always)]
pub(crate) fn channel() -> Option<&'static Channel> {
    // SAFETY: it is never unmapped.
    unsafe { CHANNEL.load(Acquire).as_ref() }
}

/// False outside pmbench.
pub(crate) fn setting(which: fn(&Settings) -> &AtomicBool) -> bool {
    channel().is_some_and(|channel| which(&channel.settings).load(Relaxed))
}

/// The child of a `vfork` has its parent's.
pub(crate) fn process() -> u32 {
    PROCESS.load(Relaxed)
}

/// If the parent held the lock, it still does.
///
/// # Safety
/// This is the child of a fork, and no guard is in use.
pub(crate) unsafe fn become_child() {
    let thread = thread::current();
    PROCESS.store(raw::process_id(), Relaxed);
    thread.number.set(0);
    thread.id.set(0);
    set_hold(thread, Hold::Nothing);
}

/// None outside pmbench, and within the tracer.
#[inline(always)]
pub(crate) fn lock() -> Option<Guard> {
    let (thread, state) = (thread::current(), &channel()?.lock);
    if thread.hold.get() != Hold::Nothing {
        return None;
    }
    set_hold(thread, Hold::Waiting);
    if thread.id.get() != 0 && state.biased_owner.load(Relaxed) == thread.id.get() {
        state.is_biased_owner_inside.store(true, Relaxed);
        compiler_fence(SeqCst);
        if !state.is_shared.load(Acquire) {
            thread.hold.set(Hold::AsBiasedOwner);
            // SAFETY: the thread had no guard.
            return unsafe { Guard::resume() };
        }
        state.is_biased_owner_inside.store(false, Release);
    }
    if thread.id.get() == 0 {
        thread.id.set(raw::thread_id());
    }
    contend(thread, state, thread.id.get(), true);
    // SAFETY: the thread had no guard.
    unsafe { Guard::resume() }
}

/// For a message or two of a process that may never map the file. It never becomes the biased owner.
pub(crate) fn lock_once() -> Option<Guard> {
    let (thread, state) = (thread::current(), &channel()?.lock);
    if crate::tracer::is_armed() || thread.hold.get() != Hold::Nothing {
        return lock();
    }
    set_hold(thread, Hold::Waiting);
    contend(thread, state, raw::thread_id(), false);
    // SAFETY: the thread had no guard.
    unsafe { Guard::resume() }
}

#[inline(never)]
fn contend(thread: &Thread, state: &pmbench_channel::Lock, id: u32, stays: bool) {
    wait_until(|is_long| {
        let holder = state.holder.load(Relaxed);
        let is_free = holder == 0 || (is_long && !raw::is_alive(holder));
        is_free && state.holder.compare_exchange(holder, id, Acquire, Relaxed).is_ok()
    });
    thread.hold.set(Hold::Lock);
    let biased_owner = state.biased_owner.load(Relaxed);
    if state.is_shared.load(Relaxed) {
        return;
    }
    if biased_owner == 0 || biased_owner == id || !raw::is_alive(biased_owner) {
        state.biased_owner.store(if stays { id } else { 0 }, Relaxed);
        return;
    }
    state.is_shared.store(true, SeqCst);
    if !raw::barrier(libc::MEMBARRIER_CMD_GLOBAL) {
        raw::sleep(Duration::from_millis(50));
    }
    wait_until(|is_long| {
        !state.is_biased_owner_inside.load(Acquire) || (is_long && !raw::is_alive(biased_owner))
    });
}

/// Now and then, `is_done` is told to see whether it waits for a thread that was killed.
fn wait_until(mut is_done: impl FnMut(bool) -> bool) {
    for spins in 1u32.. {
        match spins {
            _ if is_done(spins.is_multiple_of(SPINS_BETWEEN_LOOKS)) => return,
            0..64 => std::hint::spin_loop(),
            64..SPINS_BETWEEN_LOOKS => raw::give_way(),
            _ => raw::sleep(Duration::from_micros(50)),
        }
    }
}

/// A signal handler on this thread looks at it.
#[inline(always)]
fn set_hold(thread: &Thread, hold: Hold) {
    compiler_fence(SeqCst);
    thread.hold.set(hold);
    compiler_fence(SeqCst);
}

impl Guard {
    /// Takes up a guard that was [kept](Self::keep), or whose code a fault has cut short.
    /// None if the thread does not hold the lock.
    ///
    /// # Safety
    /// No earlier guard of this thread is used again, unless the thread holds the lock again by then.
    #[inline(always)]
    pub(crate) unsafe fn resume() -> Option<Self> {
        if !matches!(thread::current().hold.get(), Hold::AsBiasedOwner | Hold::Lock) {
            return None;
        }
        // SAFETY: this thread holds the lock, and its last guard is out of use.
        unsafe { (*TRACER.0.get()).as_mut().map(Self) }
    }

    /// Holds the lock beyond this hook.
    #[inline(always)]
    pub(crate) fn keep(self) {
        std::mem::forget(self);
    }

    /// Ends the biased owner's privilege without a barrier, as the holder can.
    pub(crate) fn share(&self) {
        self.0.channel.lock.is_shared.store(true, SeqCst);
    }
}

impl Tracer {
    /// For work that allocates, or needs much stack.
    #[cold]
    pub(crate) fn at_length<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        if std::mem::replace(&mut self.own_stack.is_in_use, true) {
            return work(self);
        }
        let top = self.own_stack.top;
        let (mut work, mut result) = (Some(work), None);
        let mut run = || result = work.take().map(|work| work(self));
        // SAFETY: the stack was not in use, and no signal comes.
        raw::without_signals(|| unsafe { entry::on_stack(top, &mut run) });
        self.own_stack.is_in_use = false;
        result.unwrap_or_else(|| std::process::abort())
    }
}

impl Drop for Guard {
    #[inline(always)]
    fn drop(&mut self) {
        let (thread, state) = (thread::current(), &self.0.channel.lock);
        match thread.hold.get() {
            Hold::AsBiasedOwner => state.is_biased_owner_inside.store(false, Release),
            _ => state.holder.store(0, Release),
        }
        set_hold(thread, Hold::Nothing);
        if thread.deferred.get() != 0 {
            raw::mask_signals(libc::SIG_UNBLOCK, thread.deferred.take());
        }
    }
}

impl Deref for Guard {
    type Target = Tracer;

    fn deref(&self) -> &Tracer {
        self.0
    }
}

impl DerefMut for Guard {
    fn deref_mut(&mut self) -> &mut Tracer {
        self.0
    }
}
