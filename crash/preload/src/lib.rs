//! The native tracer: a library that is preloaded into a program, and records its accesses to PM.
//! `docs/reference/crash/tracers.md` says what it sees.
//!
//! # How it works
//!
//! 1. The file is mapped twice: guarded for the program, and as an alias for the tracer. `crash
//!    check` leaves the program's mapping readable, so loads cost nothing.
//! 2. An access faults, and the tracer builds a trampoline for it. The trampoline checks the
//!    address. For PM, it runs the instruction on a buffer of its thread, which the tracer fills
//!    from the alias or copies to it. So the tracer needs to know only an operand's size; only
//!    instructions with several addresses are emulated. A masked store runs twice, on buffers that
//!    start out different.
//! 3. A jump to the trampoline replaces the instruction, with its neighbours if it is short. The
//!    jump's distance is made of bytes that trap, so code that enters it in the middle is sent on,
//!    and no analysis of the control flow has to be right. Where no jump fits, the instruction
//!    keeps faulting, at some microseconds each time; so do gathers and scatters.
//! 4. Flushes, fences and locked instructions do not fault. Once the file is mapped, they are found
//!    by decoding, in later libraries too, and get a trap until they first run.
//! 5. Messages go through a ring in shared memory, and pmbench applies the rules on another CPU.
//!    One lock covers each access and its message, across processes. The first thread takes this
//!    lock without a locked instruction; a second thread ends that with a barrier on all CPUs.
//!
//! An untraced change is reported as it happens. Comparing the pool with the trace afterwards could
//! not order the change among the stores, and would miss a write of the same bytes, which still
//! makes its lines persistent.
//!
//! The fork server takes over at the shell's `execve`. A test's commands are scripts with pipes and
//! variables, so only the shell knows what it will execute. The server keeps the trampolines and
//! call stacks that its children have worked out.
//!
//! Tests run each kind of instruction on the file and on ordinary memory, and compare memory,
//! registers and flags. They also compare the patched path, the fault path and the QEMU tracer.
//!
//! # Rules for this code
//!
//! It runs within the traced program, between any two of its instructions: within `malloc`, within
//! a signal handler, or with live values in every register.
//!
//! 1. What a trampoline or a signal reaches calls nothing of the C library, and leaves `errno`
//!    alone. It makes its own system calls (`sys::raw`), and has its own allocator and `memcpy`
//!    (`sys::runtime`). Only `interpose`, `fork` and `sys::loader` call the C library, where the
//!    program has called it too, or has not begun.
//! 2. It uses no wide register. A trampoline saves only the low halves of the first 16 vector
//!    registers, so `embed.rs` builds this crate without the user's target features.
//! 3. It allocates only while signals are blocked: within `Tracer::at_length`, which also leaves
//!    the program's stack for a larger one, or within `raw::without_signals`.
//! 4. An access and its message are made under one hold of the lock (`sys::lock`).
//! 5. The program's data is never behind a Rust reference. It is reached through a
//!    `sys::memory::Place`, and an address that is not valid faults as it would for the program.
//! 6. A function that trusts an address, calls one or changes code is an `unsafe fn`, or takes a
//!    type that only an `unsafe fn` makes. So the modules below that do not allow `unsafe` need no
//!    audit. `pmbench-rewrite` does, although it has no `unsafe`: `code` runs what it assembles.
//! 7. A panic aborts the program. What cannot be traced is reported with `Tracer::stop`.

mod access;
#[allow(unsafe_code)]
mod code;
#[allow(unsafe_code)]
mod emulate;
#[allow(unsafe_code)]
mod fault;
mod files;
#[allow(unsafe_code)]
mod fork;
#[allow(unsafe_code)]
mod hooks;
#[allow(unsafe_code)]
mod interpose;
mod pool;
#[allow(unsafe_code)]
mod requests;
#[allow(unsafe_code)]
mod stacks;
#[allow(unsafe_code)]
mod sys;
mod tracer;
