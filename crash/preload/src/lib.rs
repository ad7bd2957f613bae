//! The native tracer. `docs/tracer.md` explains how it works.
//!
//! It runs between any two instructions of the program. So whatever a hook or a signal
//! reaches calls nothing of the C library, and leaves `errno` and the wide registers alone.

mod access;
mod code;
mod emulate;
mod fault;
#[allow(unsafe_code)]
mod interpose;
mod pool;
mod stacks;
#[allow(unsafe_code)]
mod sys;
mod tracer;
