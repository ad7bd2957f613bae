//! A QEMU plugin that traces what a guest with one CPU does to PM and to an NVMe disk.
//!
//! It takes `memory=FILE` (the guest's memory), `ram=BYTES` (how much of that is
//! below 4 GiB), `pm=BYTES` (the rest, from 4 GiB on), `disk=BYTES`, `sector=BYTES`,
//! `trace=FILE`, `message=FILE` (for what the guest hands over), `blocks=FILE` (for the address
//! of each block of the kernel when it first runs),
//! `stores=on|off` and `reads=off|all|first`. With `first`, only the first read of
//! each line is an event. The guest steers it by `pmbench_trace::Hypercall`s.
//!
//! # Invariants
//!
//! - The plugin reads NVMe's queues itself, so disk writes stand in order among the PM stores. A
//!   logging block driver could not give that order, and would never see FUA, which QEMU's
//!   controller drops.
//! - Call stacks are kept by following calls and returns, which works on any kernel. Unwinding
//!   would not: stock kernels have no frame pointers, and ORC's format changes with the version.

#![cfg_attr(test, allow(dead_code))]

mod instruction;
mod memory;
mod nvme;
// Only QEMU has the functions that it calls.
#[cfg(not(test))]
#[allow(unsafe_code)]
mod qemu;
mod settings;
mod shadow;
mod tracer;
