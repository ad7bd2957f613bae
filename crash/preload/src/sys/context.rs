//! The registers of a thread that a signal has stopped.

use std::arch::x86_64::__cpuid_count;

use iced_x86::Register;

use super::memory::Target;
use super::unwind::Frame;

/// Where `xsave` has the bits that say which parts are not all zeroes.
const PRESENT: u64 = 512;
const XMM: u64 = 160;
const MASKS: u32 = 5;

pub(crate) struct Context<'a>(&'a mut libc::ucontext_t);

impl<'a> Context<'a> {
    /// # Safety
    /// The kernel has given it to a signal handler, which has not returned.
    pub(crate) unsafe fn new(context: &'a mut libc::ucontext_t) -> Self {
        Self(context)
    }

    /// For the program's own handler.
    pub(crate) fn address(&mut self) -> u64 {
        std::ptr::from_mut(self.0) as u64
    }

    pub(crate) fn frame(&self) -> Frame {
        Frame { rsp: self.get(libc::REG_RSP), rbp: self.get(libc::REG_RBP) }
    }

    pub(crate) fn get(&self, register: libc::c_int) -> u64 {
        self.0.uc_mcontext.gregs[register as usize] as u64
    }

    /// # Safety
    /// With that value, the thread goes on as its own code would have.
    pub(crate) unsafe fn set(&mut self, register: libc::c_int, value: u64) {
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
        let (part, element) = self.place(register, index, bytes);
        if self.has(part) { element.word(0) } else { 0 }
    }

    /// # Safety
    /// As for [`Self::set`].
    pub(crate) unsafe fn set_element(
        &mut self,
        register: Register,
        index: usize,
        bytes: usize,
        value: u64,
    ) {
        let (part, element) = self.place(register, index, bytes);
        if !self.has(part) {
            if value == 0 {
                return;
            }
            let extent = self.extent(part);
            (0..extent.bytes() / 8).for_each(|at| extent.part(8 * at, 8).set(0));
            self.present().set(self.present().word(0) | 1 << part);
        }
        element.set(value);
    }

    fn area(&self) -> u64 {
        self.0.uc_mcontext.fpregs as u64
    }

    fn has(&self, part: u32) -> bool {
        self.present().word(0) >> part & 1 == 1
    }

    fn present(&self) -> Target<'_> {
        // SAFETY: the kernel has saved an `xsave` area there.
        unsafe { Target::new(self.area() + PRESENT, 8) }
    }

    fn extent(&self, part: u32) -> Target<'_> {
        // `cpuid` takes microseconds in a guest.
        static KNOWN: [std::sync::OnceLock<(u64, u64)>; 8] =
            [const { std::sync::OnceLock::new() }; 8];
        let &(offset, bytes) = KNOWN[part as usize].get_or_init(|| match part {
            1 => (XMM, 256),
            _ => (__cpuid_count(0xd, part).ebx.into(), __cpuid_count(0xd, part).eax.into()),
        });
        // SAFETY: the kernel has saved each part that the CPU has, where the CPU says. Others have no bytes.
        unsafe { Target::new(self.area() + offset, bytes) }
    }

    /// The part of the area that has an element of a register, and the element's bytes.
    fn place(&self, register: Register, index: usize, bytes: usize) -> (u32, Target<'_>) {
        let byte = index * bytes;
        let (part, offset) = match (register.number(), byte) {
            (number, _) if register.is_k() => (MASKS, 8 * number),
            (number @ 16.., _) => (7, 64 * (number - 16) + byte),
            (number, ..16) => (1, 16 * number + byte),
            (number, ..32) => (2, 16 * number + byte - 16),
            (number, _) => (6, 32 * number + byte - 32),
        };
        (part, self.extent(part).part(offset as u64, bytes as u64))
    }
}
