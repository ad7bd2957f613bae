//! Optional annotations for `pmbench crash check` and `pmbench crash app`. Outside pmbench they
//! do nothing. `pmbench.h` has the same for C and C++.
//!
//! ```
//! use pmbench_annotate::{checkpoint, commit_range, epoch};
//!
//! let (mut log, mut is_valid) = ([0u64; 8], 0u64); // in a mapping, in earnest
//! commit_range(&is_valid, &log);
//! epoch(|| log[0] = 7 /* flush and fence */);
//! is_valid = 1;
//! checkpoint();
//! assert_eq!((log[0], is_valid), (7, 1));
//! ```
//!
//! Regions belong to their thread, except those of interest. A panic ends a region too.

/// An address and a size.
type Range = (usize, usize);

const NOTHING: Range = (0, 0);

/// It ends a region.
struct End(u32);

impl Drop for End {
    fn drop(&mut self) {
        say(self.0, NOTHING, NOTHING);
    }
}

#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
#[allow(unsafe_code)]
fn say(number: u32, first: Range, second: Range) {
    use std::ffi::{c_char, c_void};
    use std::sync::OnceLock;

    type Function = extern "C" fn(u32, usize, usize, usize, usize);
    unsafe extern "C" {
        fn dlsym(library: *mut c_void, name: *const c_char) -> Option<Function>;
    }
    static FUNCTION: OnceLock<Option<Function>> = OnceLock::new();
    // SAFETY: the name ends in a zero, and only the tracer has a function of that name, with this type.
    let find = || unsafe { dlsym(std::ptr::null_mut(), c"pmbench_annotation".as_ptr()) };
    if let Some(function) = FUNCTION.get_or_init(find) {
        function(number, first.0, first.1, second.0, second.1);
    }
}

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu")))]
fn say(_: u32, _: Range, _: Range) {}

fn range<T: ?Sized>(value: &T) -> Range {
    (std::ptr::from_ref(value).cast::<u8>().expose_provenance(), size_of_val(value))
}

fn region<T>(begin: u32, work: impl FnOnce() -> T) -> T {
    say(begin, NOTHING, NOTHING);
    let _end = End(begin + 1);
    work()
}

/// Ends one operation, and starts the next.
pub fn checkpoint() {
    say(1, NOTHING, NOTHING);
}

/// Once there is a region of interest, only such regions are judged and crashed.
pub fn region_of_interest<T>(work: impl FnOnce() -> T) -> T {
    region(2, work)
}

/// Trusted code: its accesses are not judged, and it has no failure point.
pub fn skip<T>(work: impl FnOnce() -> T) -> T {
    region(4, work)
}

/// No recovery relies on it, so it need not be flushed.
pub fn volatile<T: ?Sized>(data: &T) {
    say(6, range(data), NOTHING);
}

/// It says whether all other data is valid.
pub fn commit_variable<V: ?Sized>(variable: &V) {
    say(7, range(variable), NOTHING);
}

/// `variable` says whether `data` is valid. Call it for each such range.
pub fn commit_range<V: ?Sized, T: ?Sized>(variable: &V, data: &T) {
    say(7, range(variable), range(data));
}

/// From now on, stores to `first` must be persistent before one to `second`.
pub fn order<A: ?Sized, B: ?Sized>(first: &A, second: &B) {
    say(8, range(first), range(second));
}

/// Its stores may persist in any order, and must all be persistent at its end, by one fence.
pub fn epoch<T>(work: impl FnOnce() -> T) -> T {
    region(9, work)
}

/// Strands are not ordered among each other, unless [`join_strands`] lies between them.
pub fn strand<T>(work: impl FnOnce() -> T) -> T {
    region(11, work)
}

/// Orders the strands before it before those after it.
pub fn join_strands() {
    say(13, NOTHING, NOTHING);
}

/// A recovery's reads within `verify` are no races, and count only if that gives true, as this does.
pub fn checksum(verify: impl FnOnce() -> bool) -> bool {
    say(14, NOTHING, NOTHING);
    let mut end = End(16);
    let is_valid = verify();
    end.0 -= u32::from(is_valid);
    is_valid
}
