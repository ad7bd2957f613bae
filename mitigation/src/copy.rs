//! The copy loops, behind a type that exists only if the CPU can run them.
#![allow(unsafe_code)]

use std::arch::asm;
use std::arch::x86_64::*;

use crate::{Isa, Store, Unsupported};

const LINE: usize = 64;

/// Copies `lines` cache lines from `src` to `dst`.
///
/// # Safety
/// Both ranges are valid and disjoint, and the CPU has the routine's
/// instructions. For the routines that write to PM, `dst` is line-aligned.
type Routine = unsafe fn(dst: *mut u8, src: *const u8, lines: usize);

/// A copy routine that this CPU can run.
#[derive(Clone, Copy, Debug)]
pub struct Copier {
    write: Routine,
    read: Routine,
    /// Flushes a line that a write covers only in part.
    flush: unsafe fn(*const u8),
    kind: Store,
}

impl Copier {
    /// Makes the routine for a kind of store and an instruction set.
    ///
    /// # Errors
    /// If this CPU lacks either of the two.
    pub fn new(store: Store, isa: Isa) -> Result<Self, Unsupported> {
        if !isa.is_supported() {
            return Err(Unsupported(isa.name()));
        }
        if !store.is_supported() {
            return Err(Unsupported(store.name()));
        }
        Ok(Self::supported(store, isa))
    }

    /// The routine with non-temporal stores, as wide as this CPU has them.
    pub fn fastest() -> Self {
        Self::supported(Store::NonTemporal, Isa::best())
    }

    /// The caller has checked both.
    fn supported(store: Store, isa: Isa) -> Self {
        let [non_temporal, with_clwb, with_clflushopt, read] = match isa {
            Isa::Avx512 => AVX512,
            Isa::Avx2 => AVX2,
            Isa::Sse2 => SSE2,
        };
        let (write, flush): (_, unsafe fn(_)) = match store {
            Store::Clwb => (with_clwb, clwb),
            Store::Clflushopt => (with_clflushopt, clflushopt),
            Store::NonTemporal if Store::Clflushopt.is_supported() => (non_temporal, clflushopt),
            Store::NonTemporal => (non_temporal, clflush),
        };
        Self { write, read, flush, kind: store }
    }

    pub(crate) fn kind(&self) -> Store {
        self.kind
    }

    /// Copies `src` to `dst`, gets it past the caches and fences. If `dst` is
    /// persistent memory, the data is durable on return. Any alignment works.
    ///
    /// # Panics
    /// If the lengths differ.
    #[inline]
    pub fn write(&self, dst: &mut [u8], src: &[u8]) {
        self.store(dst, src);
        self.fence();
    }

    /// The caller must [`fence`](Self::fence) before anyone else sees `dst`,
    /// since non-temporal stores are not in order with others.
    #[inline]
    pub(crate) fn store(&self, dst: &mut [u8], src: &[u8]) {
        assert_eq!(dst.len(), src.len(), "source and destination differ in length");
        let head = (dst.as_ptr().addr().wrapping_neg() % LINE).min(dst.len());
        let lines = (dst.len() - head) / LINE;
        let tail = head + lines * LINE;
        self.write_part(&mut dst[..head], &src[..head]);
        // SAFETY: both slices hold `lines` lines from `head` on, where `dst` is
        // aligned; `&mut` makes them disjoint; `new` checked the CPU.
        unsafe { (self.write)(dst[head..].as_mut_ptr(), src[head..].as_ptr(), lines) };
        self.write_part(&mut dst[tail..], &src[tail..]);
    }

    #[inline]
    pub(crate) fn fence(&self) {
        // SAFETY: every x86-64 CPU has `sfence`.
        unsafe { _mm_sfence() };
    }

    /// Copies `src` to `dst` with ordinary loads and stores of the same width.
    ///
    /// # Panics
    /// If the lengths differ.
    #[inline]
    pub fn read(&self, dst: &mut [u8], src: &[u8]) {
        assert_eq!(dst.len(), src.len(), "source and destination differ in length");
        let lines = dst.len() / LINE;
        // SAFETY: both slices hold `lines` lines; `&mut` makes them disjoint;
        // `new` checked the CPU.
        unsafe { (self.read)(dst.as_mut_ptr(), src.as_ptr(), lines) };
        if dst.len() > lines * LINE {
            dst[lines * LINE..].copy_from_slice(&src[lines * LINE..]);
        }
    }

    #[inline]
    fn write_part(&self, dst: &mut [u8], src: &[u8]) {
        if !dst.is_empty() {
            dst.copy_from_slice(src);
            // SAFETY: `dst` is not empty, so it is mapped; `new` checked the CPU.
            unsafe { (self.flush)(dst.as_ptr()) };
        }
    }
}

/// Spends some tens of nanoseconds on an address without accessing it, so that a profiler
/// sees an emulated stall where it would see a real one.
#[inline]
pub(crate) fn dwell_on(address: usize) {
    // SAFETY: a prefetch changes nothing, and never faults.
    unsafe {
        asm!("2:", "prefetchw [{0}]", "dec {1:e}", "jnz 2b", in(reg) address, inout(reg) 256 => _, options(nostack, nomem));
    }
}

/// Defines a flush whose caller passes a mapped address and has checked the CPU.
macro_rules! flush {
    ($name:ident) => {
        #[inline(always)]
        unsafe fn $name(line: *const u8) {
            // SAFETY: see above. The block may touch memory as far as the
            // compiler knows, which keeps the stores ahead of it.
            unsafe {
                asm!(concat!(stringify!($name), " [{}]"), in(reg) line, options(nostack, preserves_flags))
            }
        }
    };
}
flush!(clwb);
flush!(clflushopt);
flush!(clflush);

/// Emits nothing, but keeps the compiler from turning a loop into `memcpy`.
#[inline(always)]
unsafe fn keep(_line: *const u8) {
    // SAFETY: the block is empty.
    unsafe { asm!("", options(nostack, preserves_flags)) }
}

/// Defines a [`Routine`] that fills whole lines in order and passes each to `$after`.
macro_rules! routine {
    ($feature:literal, $vector:ty, $load:ident, $store:ident, $after:ident) => {{
        #[target_feature(enable = $feature)]
        unsafe fn routine(dst: *mut u8, src: *const u8, lines: usize) {
            const VECTORS: usize = LINE / size_of::<$vector>();
            for line in 0..lines {
                // SAFETY: the contract of `Routine`.
                unsafe {
                    let from = src.add(line * LINE).cast::<$vector>();
                    let to = dst.add(line * LINE).cast::<$vector>();
                    let values: [$vector; VECTORS] = std::array::from_fn(|i| $load(from.add(i)));
                    for (i, value) in values.into_iter().enumerate() {
                        $store(to.add(i), value);
                    }
                    $after(to.cast());
                }
            }
        }
        routine
    }};
}

macro_rules! routines {
    ($feature:literal, $vector:ty, $load:ident, $store:ident, $stream:ident) => {
        [
            routine!($feature, $vector, $load, $stream, keep),
            routine!($feature, $vector, $load, $store, clwb),
            routine!($feature, $vector, $load, $store, clflushopt),
            routine!($feature, $vector, $load, $store, keep),
        ]
    };
}

const AVX512: [Routine; 4] =
    routines!("avx512f", __m512i, _mm512_loadu_si512, _mm512_storeu_si512, _mm512_stream_si512);
const AVX2: [Routine; 4] =
    routines!("avx2", __m256i, _mm256_loadu_si256, _mm256_storeu_si256, _mm256_stream_si256);
const SSE2: [Routine; 4] =
    routines!("sse2", __m128i, _mm_loadu_si128, _mm_storeu_si128, _mm_stream_si128);

#[cfg(test)]
mod tests {
    use super::*;

    /// Every alignment of both ends, and lengths around each loop boundary.
    fn copies_exactly(isa: Isa) {
        let source: Vec<u8> = (0..5000u32).map(|i| (i * 7 % 251) as u8 + 1).collect();
        for &store in Store::ALL.iter().filter(|store| store.is_supported()) {
            let copier = Copier::new(store, isa).unwrap();
            for start in 0..=LINE {
                for len in [0, 1, 7, 63, 64, 65, 127, 128, 200, 256, 319, 1024, 4097] {
                    let src = &source[start * 3..][..len];
                    let mut expected = vec![0; 4300];
                    expected[start..][..len].copy_from_slice(src);
                    for copy in [Copier::write, Copier::read] {
                        let mut memory = vec![0; 4300];
                        copy(&copier, &mut memory[start..][..len], src);
                        assert!(memory == expected, "{store:?} {isa:?} at {start}, {len} bytes");
                    }
                }
            }
        }
    }

    #[test]
    fn sse2_copies_exactly() {
        copies_exactly(Isa::Sse2);
    }

    #[test]
    #[ignore = "needs a CPU with AVX2"]
    fn avx2_copies_exactly() {
        copies_exactly(Isa::Avx2);
    }

    #[test]
    #[ignore = "needs a CPU with AVX-512"]
    fn avx512_copies_exactly() {
        copies_exactly(Isa::Avx512);
    }

    #[test]
    fn a_copier_exists_only_for_what_the_cpu_has() {
        for &isa in Isa::ALL {
            assert_eq!(Copier::new(Store::NonTemporal, isa).is_ok(), isa.is_supported());
        }
    }
}
