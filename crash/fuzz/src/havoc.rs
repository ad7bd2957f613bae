//! Changes to bytes that know nothing of what the bytes mean.

use std::ops::Range;

use fastrand::Rng;
use strum::VariantArray;

/// How far `Add` moves a number, either way.
const MAX_STEP: u64 = 32;

#[derive(Clone, Copy, Debug, VariantArray)]
enum Change {
    FlipBit,
    /// Gives one byte another value.
    SetByte,
    /// Moves a number of 1, 2, 4 or 8 bytes up or down a little.
    Add,
    /// Sets such a number to a power of two or a neighbour of one, where limits usually lie.
    SetBoundary,
    Delete,
    /// Inserts one value, once or many times.
    InsertRun,
    InsertRandom,
    /// Inserts a copy of a block somewhere.
    InsertCopy,
    /// Overwrites a block with one value.
    Fill,
    /// Overwrites a block with another.
    Overwrite,
    /// Moves a block to another place.
    Move,
}

/// Makes one random change. The caller cuts the result to its limit.
pub(crate) fn havoc(bytes: &mut Vec<u8>, random: &mut Rng) {
    let change = if bytes.is_empty() {
        Change::InsertRandom
    } else {
        Change::VARIANTS[random.usize(..Change::VARIANTS.len())]
    };
    apply(change, bytes, random);
}

/// Only `InsertRandom` takes empty bytes.
fn apply(change: Change, bytes: &mut Vec<u8>, random: &mut Rng) {
    let length = bytes.len();
    match change {
        Change::FlipBit => bytes[random.usize(..length)] ^= 1 << random.u8(..8),
        Change::SetByte => bytes[random.usize(..length)] ^= random.u8(1..),
        Change::Add => {
            let step = random.u64(1..=MAX_STEP);
            let step = if random.bool() { step } else { step.wrapping_neg() };
            Number::choose(length, random).update(bytes, |value| value.wrapping_add(step));
        }
        Change::SetBoundary => {
            let number = Number::choose(length, random);
            // A power of the number's whole width wraps around, which gives 0 and all ones.
            let exponent = random.u32(..=8 * number.place.len() as u32);
            let power = 1u64.checked_shl(exponent).unwrap_or(0);
            let value = power.wrapping_add_signed(random.i64(-1..=1));
            number.update(bytes, |_| value);
        }
        Change::Delete => drop(bytes.drain(block(length, random))),
        Change::InsertRun => {
            let run = vec![filler(bytes, random); block_length(random)];
            insert(bytes, run, random);
        }
        Change::InsertRandom => {
            let mut new = vec![0; block_length(random)];
            random.fill(&mut new);
            insert(bytes, new, random);
        }
        Change::InsertCopy => {
            let copy = bytes[block(length, random)].to_vec();
            insert(bytes, copy, random);
        }
        Change::Fill => {
            let value = filler(bytes, random);
            bytes[block(length, random)].fill(value);
        }
        Change::Overwrite => {
            let source = block(length, random);
            let destination = random.usize(..=length - source.len());
            bytes.copy_within(source, destination);
        }
        Change::Move => {
            let moved = Vec::from_iter(bytes.drain(block(length, random)));
            insert(bytes, moved, random);
        }
    }
}

/// From 1 to 32, and mostly short.
fn block_length(random: &mut Rng) -> usize {
    let most = 1 << random.u8(..=5);
    random.usize(1..=most)
}

fn block(length: usize, random: &mut Rng) -> Range<usize> {
    let size = block_length(random).min(length);
    let start = random.usize(..=length - size);
    start..start + size
}

/// A value that the input has, or any value.
fn filler(bytes: &[u8], random: &mut Rng) -> u8 {
    if random.bool() { bytes[random.usize(..bytes.len())] } else { random.u8(..) }
}

pub(crate) fn insert(bytes: &mut Vec<u8>, new: Vec<u8>, random: &mut Rng) {
    let at = random.usize(..=bytes.len());
    bytes.splice(at..at, new);
}

/// Some bytes, taken as an unsigned number.
struct Number {
    place: Range<usize>,
    is_big_endian: bool,
}

impl Number {
    fn choose(length: usize, random: &mut Rng) -> Self {
        let width = 1 << random.u32(..=length.min(8).ilog2());
        let start = random.usize(..=length - width);
        Self { place: start..start + width, is_big_endian: random.bool() }
    }

    /// A new value that does not fit loses its high bytes.
    fn update(self, bytes: &mut [u8], new_value: impl FnOnce(u64) -> u64) {
        let digits = &mut bytes[self.place];
        let width = digits.len();
        if self.is_big_endian {
            digits.reverse();
        }
        let mut wide = [0; 8];
        wide[..width].copy_from_slice(digits);
        let value = new_value(u64::from_le_bytes(wide));
        digits.copy_from_slice(&value.to_le_bytes()[..width]);
        if self.is_big_endian {
            digits.reverse();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn mutants(change: Change, input: &[u8]) -> HashSet<Vec<u8>> {
        let mut random = Rng::with_seed(1);
        let mutant = |_| {
            let mut bytes = input.to_vec();
            apply(change, &mut bytes, &mut random);
            bytes
        };
        (0..20_000).map(mutant).collect()
    }

    fn set_of(texts: &[&str]) -> HashSet<Vec<u8>> {
        texts.iter().map(|text| text.as_bytes().to_vec()).collect()
    }

    #[test]
    fn blocks_are_deleted_copied_and_moved_at_every_place() {
        assert_eq!(mutants(Change::Delete, b"abc"), set_of(&["", "a", "c", "ab", "ac", "bc"]));
        assert_eq!(
            mutants(Change::InsertCopy, b"ab"),
            set_of(&["aab", "aba", "bab", "abb", "abab", "aabb"])
        );
        assert_eq!(mutants(Change::Overwrite, b"ab"), set_of(&["aa", "ab", "bb"]));
        assert_eq!(mutants(Change::Move, b"abc"), set_of(&["abc", "bac", "bca", "acb", "cab"]));
        assert!(mutants(Change::Fill, b"abc").is_superset(&set_of(&["aaa", "azz"])));
        assert!(mutants(Change::InsertRun, b"ab").is_superset(&set_of(&["abbbbb", "zab"])));
    }

    #[test]
    fn a_bit_or_a_byte_always_changes() {
        assert_eq!(mutants(Change::FlipBit, &[0]), (0..8).map(|bit| vec![1 << bit]).collect());
        assert_eq!(mutants(Change::SetByte, &[0]), (1..=255).map(|byte| vec![byte]).collect());
    }

    #[test]
    fn numbers_carry_and_reach_their_limits_in_both_byte_orders() {
        assert!(mutants(Change::Add, &[0xff, 0]).contains(&[0, 1][..]));
        assert!(mutants(Change::Add, &[1, 0]).contains(&[0, 0xff][..]));
        let boundaries = mutants(Change::SetBoundary, &[7; 4]);
        for value in [0, 1, 4096, i32::MAX as u32, 1 << 31, u32::MAX] {
            assert!(boundaries.contains(&value.to_le_bytes()[..]), "{value}");
            assert!(boundaries.contains(&value.to_be_bytes()[..]), "{value}");
        }
        assert!(mutants(Change::SetBoundary, &[7; 8]).contains(&[0xff; 8][..]));
    }

    #[test]
    fn inputs_of_any_length_mostly_change_and_grow_little() {
        let mut random = Rng::with_seed(1);
        let mut changed = 0;
        for round in 0..10_000 {
            let input = Vec::from_iter(0..(round % 40) as u8);
            let mut bytes = input.clone();
            havoc(&mut bytes, &mut random);
            assert!(bytes.len() <= input.len() + 32);
            changed += usize::from(bytes != input);
        }
        assert!(changed > 9000, "{changed}");
    }
}
