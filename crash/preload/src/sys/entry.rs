//! The routines that trampolines call, and a stack for work that the program's may not hold.

use std::arch::{asm, naked_asm};
use std::mem::offset_of;

use pmbench_rewrite::Hooks;

use super::mappings::{LOADABLE, Piece, STORABLE};
use super::thread::{self, Operand};
use super::unwind::Frame;
use crate::hooks;

/// The program's registers, as [`hook`] has pushed them. Changes take effect.
#[repr(C)]
pub(crate) struct Registers {
    rbp: u64,
    r8_to_r11: [u64; 4],
    pub(crate) rdi: u64,
    pub(crate) rsi: u64,
    pub(crate) rax: u64,
    pub(crate) flags: u64,
    rdx: u64,
    return_address: u64,
    pub(crate) rcx: u64,
    red_zone: [u8; 0],
}

impl Registers {
    #[inline(always)]
    pub(crate) fn frame(&self) -> Frame {
        Frame { rsp: self.red_zone.as_ptr() as u64 + 128, rbp: self.rbp }
    }
}

pub(crate) fn hooks() -> Hooks {
    let [check_load, check_store, before, after] = [check_load, check_store, before, after]
        .map(|routine: unsafe extern "C" fn()| routine as usize as u64);
    Hooks { check_load, check_store, before, after, buffers: thread::offset() as i32 }
}

/// Each of these puts into `rdx` what a shared routine needs.
macro_rules! entrance {
    ($name:ident, $load:literal, $value:path, $routine:ident) => {
        /// # Safety
        /// Only a trampoline may call it, since it has a calling convention of its own.
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            naked_asm!("push rdx", concat!($load, " rdx, [rip + {}]"), "jmp {}", sym $value, sym $routine)
        }
    };
}

entrance!(check_load, "mov", LOADABLE, check);
entrance!(check_store, "mov", STORABLE, check);
entrance!(before, "lea", hooks::before, hook);
entrance!(after, "lea", hooks::after, hook);

/// Looks for `rcx` in the table at `rdx`, and notes the operand. `sahf` and `add` restore the
/// flags several times as fast as `popf`.
///
/// # Safety
/// Only an entrance may jump here.
#[unsafe(naked)]
unsafe extern "C" fn check() {
    naked_asm!(
        "push rax; push rsi; lahf; seto al",
        "2: cmp rcx, [rdx + {last}]; jbe 3f; add rdx, {piece_bytes}; jmp 2b",
        "3: cmp rcx, [rdx + {start}]; jae 4f; xor edx, edx",
        "4: mov rsi, [rip + pmbench_thread@GOTTPOFF]",
        "mov fs:[rsi + {address}], rcx; mov fs:[rsi + {piece}], rdx; mov rcx, rdx",
        "add al, 127; sahf; pop rsi; pop rax; pop rdx; ret",
        start = const offset_of!(Piece, start),
        last = const offset_of!(Piece, last),
        piece_bytes = const size_of::<Piece>(),
        address = const offset_of!(Operand, address),
        piece = const offset_of!(Operand, piece),
    )
}

/// Calls `rdx` with the site and the [`Registers`]. Rust uses only the low halves of
/// the first 16 vector registers, and its instructions keep the rest.
///
/// # Safety
/// Only an entrance may jump here.
#[unsafe(naked)]
unsafe extern "C" fn hook() {
    naked_asm!(
        "pushfq; push rax; push rsi; push rdi; push r8; push r9; push r10; push r11; push rbp",
        "mov rbp, rsp; and rsp, -16; sub rsp, 256",
        r".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15; movaps [rsp + 16 * \n], xmm\n; .endr",
        "test byte ptr [rbp + {flags} + 1], 4; jz 2f; cld",
        "2: mov rdi, rcx; mov rsi, rbp; call rdx; mov rcx, rax",
        r".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15; movaps xmm\n, [rsp + 16 * \n]; .endr",
        "mov rsp, rbp; pop rbp; pop r11; pop r10; pop r9; pop r8; pop rdi; pop rsi",
        // The flag of direction, that of overflow, and the others.
        "movzx edx, word ptr [rsp + 8]; test dh, 4; jz 3f; std",
        "3: mov eax, edx; shl eax, 8; shl edx, 20; add edx, edx; setc al; add al, 127; sahf",
        "pop rax; lea rsp, [rsp + 8]; pop rdx; ret",
        flags = const offset_of!(Registers, flags),
    )
}

/// The next instruction, and its frame.
#[inline(always)]
pub(crate) fn here() -> (u64, Frame) {
    let (rip, rsp, rbp);
    // SAFETY: it only reads registers.
    unsafe {
        asm!("lea rax, [rip + 2f]", "2: mov rcx, rsp", "mov rdx, rbp", out("rax") rip, out("rcx") rsp, out("rdx") rbp, options(nomem, nostack))
    };
    (rip, Frame { rsp, rbp })
}

/// Runs `work` on the stack that ends at `top`.
///
/// # Safety
/// That stack is large enough, and nothing else uses it.
pub(super) unsafe fn on_stack(top: u64, mut work: &mut dyn FnMut()) {
    extern "C" fn run(work: &mut &mut dyn FnMut()) {
        work();
    }
    // SAFETY: the caller's. The callee keeps `r12`.
    unsafe {
        asm!("mov r12, rsp", "mov rsp, {}", "call {}", "mov rsp, r12", in(reg) top, sym run,
            in("rdi") &raw mut work, out("r12") _, clobber_abi("C"));
    }
}
