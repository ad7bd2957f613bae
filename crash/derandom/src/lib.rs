//! Stands in for the C library's calendar time and randomness, so that a test case always leaves
//! the same image.
//!
//! # Safety
//!
//! Each export has the contract of the function that it stands in for, and trusts its arguments as
//! that does.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_long, c_uint, c_void};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use libc::{stat as Stat, time_t, timespec, timeval};

const EPOCH_S: u64 = 1_700_000_000;
/// Each look moves the clock on, so that a wait for it ends.
const TICK_NS: u64 = 1_000_000;
const NOISE_BYTES: usize = 1 << 16;

/// The stack protector's canary reaches an image with any copy of uninitialized stack.
#[used]
#[unsafe(link_section = ".init_array")]
static FIX_CANARY: unsafe extern "C" fn() = {
    /// # Safety
    /// No live frame has the old canary. When the loader calls it, only the loader's are live, which have none.
    unsafe extern "C" fn fix() {
        // As in the C library's, the first byte is 0, so that no string reaches past it.
        const CANARY: u64 = 0x9e37_79b9_7f4a_7c00;
        // SAFETY: the ABI keeps it there, and the rest is the caller's.
        unsafe { std::arch::asm!("mov fs:[0x28], {}", in(reg) CANARY, options(nostack)) };
    }
    fix
};

fn now() -> timespec {
    static LOOKS: AtomicU64 = AtomicU64::new(0);
    let ns = LOOKS.fetch_add(1, Relaxed) * TICK_NS;
    timespec { tv_sec: (EPOCH_S + ns / 1_000_000_000) as _, tv_nsec: (ns % 1_000_000_000) as _ }
}

/// SplitMix64.
fn random() -> u64 {
    static STATE: AtomicU64 = AtomicU64::new(1);
    let mut word = STATE.fetch_add(0x9e37_79b9_7f4a_7c15, Relaxed);
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

#[unsafe(no_mangle)]
unsafe extern "C" fn time(to: Option<&mut time_t>) -> time_t {
    let seconds = now().tv_sec;
    to.into_iter().for_each(|to| *to = seconds);
    seconds
}

#[unsafe(no_mangle)]
unsafe extern "C" fn gettimeofday(to: Option<&mut timeval>, _: *mut c_void) -> c_int {
    let timespec { tv_sec, tv_nsec } = now();
    to.into_iter().for_each(|to| *to = timeval { tv_sec, tv_usec: tv_nsec / 1000 });
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: c_int, to: *mut timespec) -> c_int {
    // SAFETY: see the module.
    unsafe {
        if ![libc::CLOCK_REALTIME, libc::CLOCK_REALTIME_COARSE].contains(&clock) {
            return libc::syscall(libc::SYS_clock_gettime, clock as c_long, to) as c_int;
        }
        to.write(now());
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn arc4random_buf(to: *mut u8, bytes: usize) {
    // SAFETY: see the module.
    (0..bytes).for_each(|at| unsafe { to.add(at).write(random() as u8) });
}

#[unsafe(no_mangle)]
extern "C" fn arc4random() -> u32 {
    random() as u32
}

#[unsafe(no_mangle)]
extern "C" fn arc4random_uniform(bound: u32) -> u32 {
    (random() % u64::from(bound.max(1))) as u32
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(to: *mut u8, bytes: usize, _: c_uint) -> isize {
    // SAFETY: see the module.
    unsafe { arc4random_buf(to, bytes) };
    bytes as isize
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getentropy(to: *mut u8, bytes: usize) -> c_int {
    // SAFETY: see the module.
    unsafe { arc4random_buf(to, bytes) };
    0
}

/// A file in memory that takes the place of a source of randomness. PMDK reads its UUIDs from one.
fn substitute(path: &CStr) -> Option<c_int> {
    let contents = match path.to_bytes() {
        b"/dev/urandom" | b"/dev/random" => {
            Vec::from_iter((0..NOISE_BYTES / 8).flat_map(|_| random().to_ne_bytes()))
        }
        b"/proc/sys/kernel/random/uuid" => {
            let (a, b) = (random(), random());
            let (time, node) = (a >> 32, b >> 16);
            format!(
                "{time:08x}-{:04x}-4{:03x}-8{:03x}-{node:012x}\n",
                a >> 16 & 0xffff,
                a & 0xfff,
                b & 0xfff
            )
            .into()
        }
        _ => return None,
    };
    // SAFETY: both pointers are valid for their call.
    unsafe {
        let file = libc::memfd_create(c"random".as_ptr(), 0);
        libc::syscall(
            libc::SYS_pwrite64,
            file as c_long,
            contents.as_ptr(),
            contents.len(),
            0 as c_long,
        );
        Some(file)
    }
}

/// The function that an export stands in for, as the given type.
macro_rules! original {
    ($name:ident as $type:ty) => {
        std::mem::transmute::<*mut c_void, $type>(libc::dlsym(
            libc::RTLD_NEXT,
            concat!(stringify!($name), "\0").as_ptr().cast(),
        ))
    };
}

macro_rules! opens {
    ($($open:ident)*; $($fopen:ident)*) => {
        $(#[unsafe(no_mangle)]
        unsafe extern "C" fn $open(path: *const c_char, flags: c_int, mode: c_uint) -> c_int {
            // SAFETY: see the module.
            unsafe {
                let ours = path.as_ref().and_then(|path| substitute(CStr::from_ptr(path)));
                let (here, flags, mode) = (libc::AT_FDCWD as c_long, flags as c_long, mode as c_long);
                ours.unwrap_or_else(|| libc::syscall(libc::SYS_openat, here, path, flags, mode) as c_int)
            }
        })*
        $(#[unsafe(no_mangle)]
        unsafe extern "C" fn $fopen(path: *const c_char, mode: *const c_char) -> *mut libc::FILE {
            // SAFETY: see the module.
            unsafe {
                match path.as_ref().and_then(|path| substitute(CStr::from_ptr(path))) {
                    Some(file) => libc::fdopen(file, mode),
                    None => original!($fopen as extern "C" fn(*const c_char, *const c_char) -> *mut libc::FILE)(path, mode),
                }
            }
        })*
    };
}
opens!(open open64; fopen fopen64);

/// PMDK takes a pool's time of creation from its file.
macro_rules! stats {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(file: c_int, to: *mut Stat) -> c_int {
            // SAFETY: see the module. The kernel's structure is the C library's on x86-64.
            unsafe {
                let status = libc::syscall(libc::SYS_fstat, file as c_long, to) as c_int;
                if status == 0 {
                    ((*to).st_ctime, (*to).st_ctime_nsec) = (EPOCH_S as _, 0);
                }
                status
            }
        }
    )*};
}
stats!(fstat fstat64);
