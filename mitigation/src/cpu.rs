//! The instructions that a copy can use, and whether this CPU has them.

use std::arch::x86_64::{__cpuid, __cpuid_count};
use std::fmt;

/// The vector instructions that move the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Isa {
    /// AVX-512, with stores of 64 bytes.
    Avx512,
    /// AVX2, with stores of 32 bytes.
    Avx2,
    /// SSE2, with stores of 16 bytes. Every x86-64 CPU has it.
    Sse2,
}

impl Isa {
    /// All instruction sets, the widest first.
    pub const ALL: &[Self] = &[Self::Avx512, Self::Avx2, Self::Sse2];

    /// The widest instruction set that this CPU has.
    pub fn best() -> Self {
        Self::ALL.iter().copied().find(|isa| isa.is_supported()).unwrap_or(Self::Sse2)
    }

    /// Whether this CPU has the instruction set.
    pub fn is_supported(self) -> bool {
        match self {
            Self::Avx512 => is_x86_feature_detected!("avx512f"),
            Self::Avx2 => is_x86_feature_detected!("avx2"),
            Self::Sse2 => true,
        }
    }

    /// The name in a config: `avx512`, `avx2` or `sse2`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Avx512 => "avx512",
            Self::Avx2 => "avx2",
            Self::Sse2 => "sse2",
        }
    }
}

/// How stores get past the CPU's caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Store {
    /// Stores that bypass the caches.
    NonTemporal,
    /// Cached stores, then a write-back of each line.
    Clwb,
    /// Cached stores, then an eviction of each line.
    Clflushopt,
}

impl Store {
    /// All kinds of store.
    pub const ALL: &[Self] = &[Self::NonTemporal, Self::Clwb, Self::Clflushopt];

    /// Whether this CPU has the instruction for this kind of store.
    pub fn is_supported(self) -> bool {
        // The standard library cannot detect these two; CPUID leaf 7 has them.
        let extended = |bit: u32| __cpuid(0).eax >= 7 && __cpuid_count(7, 0).ebx >> bit & 1 == 1;
        match self {
            Self::NonTemporal => true,
            Self::Clflushopt => extended(23),
            Self::Clwb => extended(24),
        }
    }

    /// The name of the engine in a config: `nt`, `clwb` or `clflushopt`.
    pub fn name(self) -> &'static str {
        match self {
            Self::NonTemporal => "nt",
            Self::Clwb => "clwb",
            Self::Clflushopt => "clflushopt",
        }
    }
}

/// This CPU lacks an instruction that was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unsupported(pub(crate) &'static str);

impl fmt::Display for Unsupported {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "this CPU has no {}", self.0)
    }
}

impl std::error::Error for Unsupported {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn detection_agrees_with_the_kernel() {
        let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap();
        let has = |flag| cpuinfo.split_whitespace().any(|word| word == flag);
        assert_eq!(Store::Clwb.is_supported(), has("clwb"));
        assert_eq!(Store::Clflushopt.is_supported(), has("clflushopt"));
        assert_eq!(Isa::Avx2.is_supported(), has("avx2"));
        assert_eq!(Isa::best() == Isa::Avx512, has("avx512f"));
    }
}
