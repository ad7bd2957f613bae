//! A preloaded library that replaces the C library's calendar time and randomness, so that a
//! fuzzer's case always leaves the same image.
//!
//! # Invariants
//!
//! - Every run gets the same random bytes, and starts at the same calendar time.
//! - The calendar clock catches up when the program waits, so time-outs still work.
//!
//! # Safety
//!
//! Each export has the contract of the function that it stands in for, and trusts its arguments as
//! that does.
#![allow(unsafe_code)]

mod clock;
mod random;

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

/// The function that an export stands in for. Integers and pointers are passed alike, and a surplus
/// argument does no harm.
type Original = unsafe extern "C" fn(u64, u64, u64, u64, u64, u64, u64) -> u64;

/// Calls the function that an export stands in for.
macro_rules! original {
    ($name:ident, $arguments:expr) => {{
        static FUNCTION: std::sync::OnceLock<crate::Original> = std::sync::OnceLock::new();
        let function = FUNCTION.get_or_init(|| crate::find(concat!(stringify!($name), "\0")));
        let arguments: &[u64] = &$arguments;
        let get = |at: usize| arguments.get(at).copied().unwrap_or(0);
        function(get(0), get(1), get(2), get(3), get(4), get(5), get(6))
    }};
}
use original;

/// The name ends in a zero.
fn find(name: &str) -> Original {
    // SAFETY: the program has called that function, so the C library has it.
    unsafe {
        let found = if name == "pthread_cond_timedwait\0" {
            // Without a version, `dlsym` may give the condition variables of before 2003.
            libc::dlvsym(libc::RTLD_NEXT, name.as_ptr().cast(), c"GLIBC_2.3.2".as_ptr())
        } else {
            libc::dlsym(libc::RTLD_NEXT, name.as_ptr().cast())
        };
        std::mem::transmute::<*mut libc::c_void, Option<Original>>(found)
            .unwrap_or_else(|| std::process::abort())
    }
}
