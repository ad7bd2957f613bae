//! Which block a job touches next, and in which direction.

use crate::load::Load;
use crate::random::Random;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Operation {
    pub(crate) is_read: bool,
    pub(crate) block: u64,
    /// This is the last block of its pass.
    pub(crate) ends_pass: bool,
}

pub(crate) struct Pattern {
    blocks: u64,
    read_percent: u64,
    random: Random,
    shuffle: Option<Shuffle>,
    /// Random, but each block drawn by itself.
    draws: bool,
    /// Blocks visited in this pass. As in fio, sequential reads and writes each
    /// keep their own place, while random ones share one pass.
    visited: [u64; 2],
}

impl Pattern {
    pub(crate) fn new(load: &Load, random_map: bool, mut random: Random) -> Self {
        let blocks = load.blocks();
        let shuffle =
            (load.rw.is_random() && random_map).then(|| Shuffle::new(blocks, &mut random));
        Self {
            blocks,
            read_percent: load.rwmixread.into(),
            random,
            shuffle,
            draws: load.rw.is_random() && !random_map,
            visited: [0; 2],
        }
    }

    #[inline(always)]
    pub(crate) fn next(&mut self) -> Operation {
        let is_read = match self.read_percent {
            0 => false,
            100 => true,
            percent => self.random.below(100) < percent,
        };
        let visited =
            &mut self.visited[usize::from(is_read && self.shuffle.is_none() && !self.draws)];
        let block = match &mut self.shuffle {
            Some(shuffle) => shuffle.next(self.blocks),
            None if self.draws => self.random.below(self.blocks),
            None => *visited,
        };
        *visited += 1;
        let ends_pass = *visited == self.blocks;
        if ends_pass {
            *visited = 0;
            if let Some(shuffle) = &mut self.shuffle {
                *shuffle = Shuffle::new(self.blocks, &mut self.random);
            }
        }
        Operation { is_read, block, ends_pass }
    }
}

/// A random permutation in constant memory, so that it takes no cache from the
/// workload: a counter goes through a keyed bijection on the next power of two,
/// and results past the last block are passed over.
struct Shuffle {
    counter: u64,
    mask: u64,
    shift: u32,
    keys: [(u64, u64); 3],
}

impl Shuffle {
    fn new(blocks: u64, random: &mut Random) -> Self {
        // On fewer bits the bijections are too few to mix well.
        let bits = blocks.next_power_of_two().ilog2().max(4);
        let keys = std::array::from_fn(|_| (random.next() | 1, random.next()));
        Self { counter: 0, mask: (1 << bits) - 1, shift: bits / 2, keys }
    }

    #[inline]
    fn next(&mut self, blocks: u64) -> u64 {
        loop {
            // An odd factor, an addend and an xor-shift are each invertible.
            let block = self.keys.iter().fold(self.counter, |x, &(factor, addend)| {
                let x = x.wrapping_mul(factor).wrapping_add(addend) & self.mask;
                x ^ (x >> self.shift)
            });
            self.counter += 1;
            if block < blocks {
                return block;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::load::Rw;

    fn operations(
        rw: Rw,
        rwmixread: u32,
        blocks: u64,
        seed: u64,
    ) -> impl Iterator<Item = Operation> {
        let load = Load { rw, rwmixread, bs: 1, size: blocks, ..Load::DEFAULT };
        let mut pattern = Pattern::new(&load, true, Random::new(seed, 0));
        std::iter::repeat_with(move || pattern.next())
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn random_order_visits_each_block_once_per_pass(
            blocks in prop_oneof![1..20u64, 20..5000u64],
            percent in prop_oneof![Just(0), Just(100), 0..=100u32],
            seed: u64,
        ) {
            let mut operations = operations(Rw::RandMixed, percent, blocks, seed);
            for _pass in 0..3 {
                let pass: Vec<_> = operations.by_ref().take(blocks as usize).collect();
                prop_assert_eq!(pass.iter().position(|op| op.ends_pass), Some(pass.len() - 1));
                let mut visited: Vec<_> = pass.iter().map(|op| op.block).collect();
                visited.sort();
                prop_assert!(visited.into_iter().eq(0..blocks));
            }
        }
    }

    #[test]
    fn random_order_has_no_stride_to_prefetch_and_changes_each_pass() {
        const BLOCKS: usize = 6400;
        for seed in 0..50 {
            let operations = operations(Rw::RandWrite, 0, BLOCKS as u64, seed);
            let blocks: Vec<_> = operations.take(2 * BLOCKS).map(|op| op.block as i64).collect();
            let (first, second) = blocks.split_at(BLOCKS);
            assert!(first.iter().zip(second).filter(|(a, b)| a == b).count() < BLOCKS / 100);
            let mut strides = HashMap::new();
            for pair in first.windows(2) {
                *strides.entry(pair[1] - pair[0]).or_insert(0) += 1;
            }
            assert!(strides.values().all(|&count| count < BLOCKS / 100), "seed {seed}");
            // Two uniform draws lie a third of the range apart.
            let mean =
                first.windows(2).map(|pair| pair[0].abs_diff(pair[1])).sum::<u64>() as f64 / 6399.0;
            assert!((mean / BLOCKS as f64 - 1.0 / 3.0).abs() < 0.03, "seed {seed}: {mean}");
        }
    }

    #[test]
    fn sequential_reads_and_writes_each_go_in_order_at_the_asked_mix() {
        let (reads, writes): (Vec<_>, Vec<_>) =
            operations(Rw::Mixed, 70, 100, 1).take(10_000).partition(|op| op.is_read);
        assert!(reads.len().abs_diff(7000) < 150, "{}", reads.len());
        for direction in [reads, writes] {
            assert!(direction.iter().zip(0..).all(|(op, count)| op.block == count % 100));
        }
    }
}
