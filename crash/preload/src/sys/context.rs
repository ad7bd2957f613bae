//! The registers of a thread that a signal has stopped.

use std::arch::x86_64::__cpuid_count;

use iced_x86::Register;

use super::memory;

/// Where `xsave` has the bits that say which parts are not all zeroes.
const PRESENT: u64 = 512;
const XMM: u64 = 160;
const MASKS: u32 = 5;

pub(crate) struct Context<'a>(pub(crate) &'a mut libc::ucontext_t);

impl Context<'_> {
    pub(crate) fn get(&self, register: libc::c_int) -> u64 {
        self.0.uc_mcontext.gregs[register as usize] as u64
    }

    pub(crate) fn set(&mut self, register: libc::c_int, value: u64) {
        self.0.uc_mcontext.gregs[register as usize] = value as i64;
    }

    /// The signals that are blocked once the handler returns. Bit 0 is signal 1.
    pub(crate) fn blocked(&mut self) -> &mut u64 {
        // SAFETY: a set starts with that word.
        unsafe { &mut *(&raw mut self.0.uc_sigmask).cast() }
    }

    /// All 64 bits that a general register is part of.
    pub(crate) fn general(&self, register: Register) -> u64 {
        use libc::*;
        const LOW: [c_int; 8] =
            [REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI];
        let number = register.full_register().number();
        self.get(LOW.get(number).copied().unwrap_or(REG_R8 + number as c_int - 8))
    }

    /// Element `index` of a vector register, or a mask register if the index is 0.
    pub(crate) fn element(&self, register: Register, index: usize, bytes: usize) -> u64 {
        let (part, address) = self.place(register, index * bytes);
        if self.has(part) { memory::load(address, bytes) } else { 0 }
    }

    pub(crate) fn set_element(
        &mut self,
        register: Register,
        index: usize,
        bytes: usize,
        value: u64,
    ) {
        let (part, address) = self.place(register, index * bytes);
        if !self.has(part) {
            if value == 0 {
                return;
            }
            let (start, bytes) = self.extent(part);
            (0..bytes / 8).for_each(|at| memory::store(start + 8 * at, 8, 0));
            let present = self.area() + PRESENT;
            memory::store(present, 8, memory::load(present, 8) | 1 << part);
        }
        memory::store(address, bytes, value);
    }

    fn area(&self) -> u64 {
        self.0.uc_mcontext.fpregs as u64
    }

    fn has(&self, part: u32) -> bool {
        memory::load(self.area() + PRESENT, 8) >> part & 1 == 1
    }

    fn extent(&self, part: u32) -> (u64, u64) {
        // `cpuid` takes microseconds in a guest.
        static KNOWN: [std::sync::OnceLock<(u64, u64)>; 8] =
            [const { std::sync::OnceLock::new() }; 8];
        let &(offset, bytes) = KNOWN[part as usize].get_or_init(|| match part {
            1 => (XMM, 256),
            _ => (__cpuid_count(0xd, part).ebx.into(), __cpuid_count(0xd, part).eax.into()),
        });
        (self.area() + offset, bytes)
    }

    /// The part of the area, and the address, of a byte of a register.
    fn place(&self, register: Register, byte: usize) -> (u32, u64) {
        let (part, offset) = match (register.number(), byte) {
            (number, _) if register.is_k() => (MASKS, 8 * number),
            (number @ 16.., _) => (7, 64 * (number - 16) + byte),
            (number, ..16) => (1, 16 * number + byte),
            (number, ..32) => (2, 16 * number + byte - 16),
            (number, _) => (6, 32 * number + byte - 32),
        };
        (part, self.extent(part).0 + offset as u64)
    }
}
