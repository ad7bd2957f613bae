//! The least that a durable write can cost: non-temporal stores from a register
//! and a fence for each block. It loads nothing, times nothing and counts nothing.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap_anonymous, munmap};
use pmbench_schema::units::GIB;

use crate::contenders::{Job, RAMP, SIZE, Speed};

const LEN: usize = SIZE as usize;

/// Defines one pass over `LEN` page-aligned bytes, for a CPU that has `$feature`.
macro_rules! pass {
    ($name:ident, $feature:literal, $vector:ty, $splat:ident, $stream:ident) => {
        #[target_feature(enable = $feature)]
        unsafe fn $name(memory: *mut u8, bs: usize) {
            let value = $splat(0x5bd1_e995);
            // Optimized for size, a range's iterator is a call, which would halve this peer's speed.
            let mut offset = 0;
            while offset + bs <= LEN {
                let block_end = offset + bs;
                while offset < block_end {
                    // SAFETY: the vector is aligned and lies within `LEN` bytes.
                    unsafe { $stream(memory.add(offset).cast::<$vector>(), value) };
                    offset += size_of::<$vector>();
                }
                _mm_sfence();
            }
        }
    };
}
pass!(avx512, "avx512f", __m512i, _mm512_set1_epi32, _mm512_stream_si512);
pass!(avx2, "avx2", __m256i, _mm256_set1_epi32, _mm256_stream_si256);
pass!(sse2, "sse2", __m128i, _mm_set1_epi32, _mm_stream_si128);

pub(crate) fn store_loop(job: &Job) -> Result<Speed> {
    let pass = match (is_x86_feature_detected!("avx512f"), is_x86_feature_detected!("avx2")) {
        (true, _) => avx512,
        (_, true) => avx2,
        _ => sse2,
    };
    let (len, access) =
        (NonZeroUsize::new(LEN).context("no size")?, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
    // SAFETY: the kernel picks a free range, and the advice leaves its contents alone.
    let memory = unsafe {
        let memory = mmap_anonymous(None, len, access, MapFlags::MAP_PRIVATE)?;
        let _ = madvise(memory, LEN, MmapAdvise::MADV_HUGEPAGE);
        memory
    };
    let bytes_per_second = |duration: Duration| {
        let (start, mut bytes) = (Instant::now(), 0);
        while start.elapsed() < duration {
            // SAFETY: the range is mapped, and the CPU was checked.
            unsafe { pass(memory.as_ptr().cast(), job.bs as usize) };
            bytes += SIZE;
        }
        bytes as f64 / start.elapsed().as_secs_f64()
    };
    bytes_per_second(RAMP);
    let rate = bytes_per_second(job.runtime);
    // SAFETY: nothing uses the range any more.
    unsafe { munmap(memory, LEN) }?;
    let gib_s = rate / GIB as f64;
    Ok(Speed { iops: rate / job.bs as f64, gib_s, cpu_s_per_gib: 1.0 / gib_s })
}
