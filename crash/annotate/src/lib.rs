//! Optional annotations that tell `pmbench crash check` and `pmbench crash app` what a program
//! intends. `pmbench.h` has the same annotations for C and C++.
//!
//! ```
//! use pmbench_annotate::{checkpoint, commit_range, epoch};
//!
//! // In a real program, these two lie in mapped PM.
//! let mut log = [0u64; 8];
//! let mut is_valid = 0u64;
//!
//! commit_range(&is_valid, &log);
//! epoch(|| log[0] = 7 /* then flush and fence */);
//! is_valid = 1; // then flush and fence
//! checkpoint();
//! assert_eq!((log[0], is_valid), (7, 1));
//! ```
//!
//! An annotation that takes a reference applies to that value's bytes, so call it after the memory
//! is mapped. An annotation that takes a closure marks a region, and returns the closure's result.
//! A region belongs to its thread, except for a [`region_of_interest`]. A panic ends a region too.
//!
//! # Invariants
//!
//! - Outside pmbench, an annotation does nothing but run its closure. It never reads or changes the
//!   data that it is given.
//! - The crate has no dependencies, and a program that was written against a release keeps working.

#![warn(missing_docs)]

/// An address and a size.
type Range = (usize, usize);

const NOTHING: Range = (0, 0);

/// Ends a region when it is dropped.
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

/// Ends one operation, and starts the next. `crash app` checks its promise for each operation, and
/// without checkpoints a whole command is one operation.
pub fn checkpoint() {
    say(1, NOTHING, NOTHING);
}

/// Runs `work` as a region of interest, which is one operation. Once a command has such a region,
/// only these regions are judged and crashed.
pub fn region_of_interest<T>(work: impl FnOnce() -> T) -> T {
    region(2, work)
}

/// Runs `work` as trusted code: its accesses are not judged, and it has no failure point.
pub fn skip<T>(work: impl FnOnce() -> T) -> T {
    region(4, work)
}

/// Declares that no recovery relies on `data`, so that its stores need no flush.
pub fn volatile<T: ?Sized>(data: &T) {
    say(6, range(data), NOTHING);
}

/// Declares that `variable` says whether all other data is valid.
///
/// Data counts as committed once its last store is followed by a fence, and then by a store to the
/// variable. A recovery that reads uncommitted data breaks the rule `cross-failure-semantic`. From
/// this call on, every other race with the recovery is an error.
pub fn commit_variable<V: ?Sized>(variable: &V) {
    say(7, range(variable), NOTHING);
}

/// Declares that `variable` says whether `data` is valid. This is [`commit_variable`] for one
/// range; call it once for each range that the variable guards.
pub fn commit_range<V: ?Sized, T: ?Sized>(variable: &V, data: &T) {
    say(7, range(variable), range(data));
}

/// Declares that, from now on, stores to `first` must be persistent before a store to `second`.
/// Breaking this order is the error `no-order`.
pub fn order<A: ?Sized, B: ?Sized>(first: &A, second: &B) {
    say(8, range(first), range(second));
}

/// Runs `work` as an epoch. Its stores may persist in any order, and must all be persistent at its
/// end, or else the error is `epoch-not-durable`. One fence is enough.
pub fn epoch<T>(work: impl FnOnce() -> T) -> T {
    region(9, work)
}

/// Runs `work` as a strand. Strands are not ordered among each other, unless [`join_strands`] lies
/// between them. An [`order`] that spans two strands without a join is the error `strand-order`.
pub fn strand<T>(work: impl FnOnce() -> T) -> T {
    region(11, work)
}

/// Orders all earlier strands before all later strands.
pub fn join_strands() {
    say(13, NOTHING, NOTHING);
}

/// Runs `verify`, which checks data against its checksum in a recovery, and returns its result. The
/// reads within `verify` are not races, and count for the rules only if it returns true.
///
/// ```
/// let (value, stored_sum) = (42u64, !42u64);
/// assert!(pmbench_annotate::checksum(|| stored_sum == !value));
/// ```
pub fn checksum(verify: impl FnOnce() -> bool) -> bool {
    say(14, NOTHING, NOTHING);
    let mut end = End(16);
    let is_valid = verify();
    end.0 -= u32::from(is_valid);
    is_valid
}
