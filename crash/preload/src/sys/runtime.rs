//! What Rust would take from the C library: an allocator, and `memcpy` and its kin.
//! The program may be within `malloc`, and the library's `memcpy` changes wide registers.

use std::alloc::{GlobalAlloc, Layout};
use std::arch::global_asm;
use std::cell::UnsafeCell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::raw;

global_asm!(
    r"
    .macro private name
    .globl \name
    .hidden \name
    .type \name, @function
    \name:
    .endm
    .text
    private memmove
        mov rax, rdi
        sub rax, rsi
        cmp rax, rdx
        jae memcpy
        mov rax, rdi
    2:  mov cl, [rsi + rdx - 1]
        mov [rdi + rdx - 1], cl
        dec rdx
        jnz 2b
        ret
    private memcpy
        mov rax, rdi
        mov rcx, rdx
        rep movsb
        ret
    private memset
        mov r8, rdi
        mov eax, esi
        mov rcx, rdx
        rep stosb
        mov rax, r8
        ret
    private bcmp
    private memcmp
        xor eax, eax
    3:  sub rdx, 1
        jb 4f
        movzx eax, byte ptr [rdi]
        movzx ecx, byte ptr [rsi]
        inc rdi
        inc rsi
        sub eax, ecx
        jz 3b
    4:  ret
    "
);

const CHUNK_BYTES: usize = 1 << 20;

/// Sizes are rounded up to powers of two, and each has a list of free blocks.
/// It is used only while signals are blocked.
struct Heap {
    /// The process of its holder. After a fork, that may be another one.
    holder: AtomicU32,
    blocks: UnsafeCell<Blocks>,
}

struct Blocks {
    free: [usize; 64],
    unused: std::ops::Range<usize>,
}

#[global_allocator]
static HEAP: Heap = Heap {
    holder: AtomicU32::new(0),
    blocks: UnsafeCell::new(Blocks { free: [0; _], unused: 0..0 }),
};

// SAFETY: `blocks` is reached only through `with`.
unsafe impl Sync for Heap {}

impl Heap {
    fn with<T>(&self, layout: Layout, work: impl FnOnce(&mut Blocks, usize) -> T) -> T {
        let process = super::lock::process();
        while self.holder.swap(process.max(1), Acquire) == process.max(1) {
            raw::give_way();
        }
        let class = layout.size().max(layout.align()).max(16).next_power_of_two().ilog2();
        // SAFETY: the lock is held.
        let result = work(unsafe { &mut *self.blocks.get() }, class as usize);
        self.holder.store(0, Release);
        result
    }
}

// SAFETY: a block has its size and alignment, and is handed out once until it is freed.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.with(layout, |blocks, class| {
            let (free, bytes) = (blocks.free[class], 1 << class);
            if free != 0 {
                // SAFETY: a free block starts with the address of the next.
                blocks.free[class] = unsafe { *(free as *const usize) };
                return free as *mut u8;
            }
            let mut start =
                blocks.unused.start.next_multiple_of(bytes.min(raw::PAGE_BYTES as usize));
            if start + bytes > blocks.unused.end {
                let (size, access) = (bytes.max(CHUNK_BYTES), libc::PROT_READ | libc::PROT_WRITE);
                let Some(chunk) = raw::fresh_memory(None, size as u64, access) else {
                    return std::ptr::null_mut();
                };
                (start, blocks.unused.end) = (chunk as usize, chunk as usize + size);
            }
            blocks.unused.start = start + bytes;
            start as *mut u8
        })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.with(layout, |blocks, class| {
            let next = std::mem::replace(&mut blocks.free[class], block as usize);
            // SAFETY: the block is ours again, and has room for an address.
            unsafe { block.cast::<usize>().write(next) };
        });
    }
}
