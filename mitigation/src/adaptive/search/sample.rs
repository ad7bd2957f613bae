//! What the writers did in some span of time.

const NS_PER_S: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sample {
    pub(crate) ns: u64,
    pub(crate) bytes: u64,
    /// Of the writers and the workers.
    pub(crate) cpu_ns: u64,
}

impl Sample {
    pub(super) fn add(&mut self, other: Self) {
        self.ns += other.ns;
        self.bytes += other.bytes;
        self.cpu_ns += other.cpu_ns;
    }

    /// Keeps the rate and the cost, but lets later samples count for more.
    pub(super) fn shrink_to(&mut self, max_ns: u64) {
        while self.ns > max_ns {
            self.ns /= 2;
            self.bytes /= 2;
            self.cpu_ns /= 2;
        }
    }

    /// In KiB/s, and at least 1.
    pub(super) fn rate(self) -> u64 {
        let rate = self.bytes.saturating_mul(NS_PER_S / 1024) / self.ns.max(1);
        rate.max(1)
    }

    /// In nanoseconds of CPU time for each MiB.
    pub(super) fn cost(self) -> u64 {
        self.cpu_ns.saturating_mul(1 << 20) / self.bytes.max(1)
    }

    /// The difference of the two rates, over their mean.
    pub(super) fn distance_permille(self, other: Self) -> u64 {
        2000 * self.rate().abs_diff(other.rate()) / (self.rate() + other.rate())
    }
}
