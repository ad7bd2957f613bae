//! The program's memory, by address. An address that is not valid faults, as it would
//! have for the program; none of this memory is ever behind a Rust reference.

use std::arch::asm;

/// Of 1 to 8 bytes. Sizes that an instruction has are one access.
#[inline(always)]
pub(crate) fn load(address: u64, bytes: usize) -> u64 {
    let value: u64;
    // SAFETY: see the module.
    unsafe {
        match bytes {
            8 => asm!("mov {}, [{}]", out(reg) value, in(reg) address, options(nostack, readonly)),
            4 => {
                asm!("mov {:e}, [{}]", out(reg) value, in(reg) address, options(nostack, readonly))
            }
            2 => {
                asm!("movzx {}, word ptr [{}]", out(reg) value, in(reg) address, options(nostack, readonly))
            }
            1 => {
                asm!("movzx {}, byte ptr [{}]", out(reg) value, in(reg) address, options(nostack, readonly))
            }
            _ => return load_odd(address, bytes),
        }
    }
    value
}

fn load_odd(address: u64, bytes: usize) -> u64 {
    (0..bytes as u64).fold(0, |value, at| value | load(address + at, 1) << (8 * at))
}

/// Like [`load`]. It is for stores that the program has asked for.
#[inline(always)]
pub(crate) fn store(address: u64, bytes: usize, value: u64) {
    // SAFETY: see the module.
    unsafe {
        match bytes {
            8 => asm!("mov [{}], {}", in(reg) address, in(reg) value, options(nostack)),
            4 => asm!("mov [{}], {:e}", in(reg) address, in(reg) value, options(nostack)),
            2 => asm!("mov [{}], {:x}", in(reg) address, in(reg) value, options(nostack)),
            1 => asm!("mov [{}], {:l}", in(reg) address, in(reg) value, options(nostack)),
            _ => store_odd(address, bytes, value),
        }
    }
}

fn store_odd(address: u64, bytes: usize, value: u64) {
    (0..bytes as u64).for_each(|at| store(address + at, 1, value >> (8 * at)));
}

/// Word number `at` of `bytes` from `address` on, padded with zeroes.
#[inline(always)]
pub(crate) fn word(address: u64, bytes: usize, at: usize) -> u64 {
    load(address + 8 * at as u64, (bytes - 8 * at).min(8))
}

/// In ascending words.
#[inline(always)]
pub(crate) fn copy(to: u64, from: u64, bytes: usize) {
    for at in 0..bytes.div_ceil(8) {
        store(to + 8 * at as u64, (bytes - 8 * at).min(8), word(from, bytes, at));
    }
}

pub(crate) fn bytes(address: u64, bytes: u64) -> Vec<u8> {
    let words =
        (0..bytes.div_ceil(8) as usize).map(|at| word(address, bytes as usize, at).to_le_bytes());
    let mut all = Vec::from_iter(words).into_flattened();
    all.truncate(bytes as usize);
    all
}

pub(crate) fn flush(address: u64) {
    // SAFETY: see the module.
    unsafe { asm!("clflush [{}]", in(reg) address, options(nostack)) };
}

/// The flags after `cmp` of two values of this size.
pub(crate) fn flags_of_comparison(left: u64, right: u64, bytes: usize) -> u64 {
    let shift = 64 - 8 * bytes;
    let flags: u64;
    // SAFETY: it uses only registers, and the stack below what Rust does.
    unsafe {
        asm!("cmp {}, {}", "pushfq", "pop {}", in(reg) left << shift, in(reg) right << shift, lateout(reg) flags)
    };
    // At the top of the register, all come out right but those of parity and of the low digit.
    let difference = left.wrapping_sub(right);
    let parity = u64::from((difference as u8).count_ones().is_multiple_of(2)) << 2;
    flags & !0x14 | parity | (left ^ right ^ difference) & 0x10
}
