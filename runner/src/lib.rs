//! Turns a sweep config, a fio job file or a command into a result folder: config → plan → matrix
//! of tasks → measurements → results.
//!
//! # Invariants
//!
//! - **There is one matrix.** Its cases (the manual's *loads*) are the workload with one value from
//!   each list, and each case runs on each target. A target makes a place, and a `Task` works
//!   there: a pattern, a group of fio's jobs, or a command. `sweep job.fio` and `measure` are the
//!   same matrix, with one target that makes nothing. Only `measure::Rig` opens and closes windows.
//! - **Bytes are a collector.** Each job stores its byte counts in its own cache lines, in memory
//!   that it shares with the sweep. The one sampler reads them as it reads CPU time and energy. So
//!   all three have the same window, and the jobs never stop at its edges.
//! - **Each run is a process.** The binary starts itself again as a worker, with a thread for each
//!   job. A SIGBUS from a mapping, the OOM killer or an oops in a research file system then costs
//!   one run. The worker has its own process group, so that the sweep decides what Ctrl-C ends.
//! - **The machine is surveyed before the first run.** Opening a target only looks. What cannot run
//!   is a skip with a reason; what goes wrong later is a failed run. Writing to a device needs a
//!   value that only the guard in `target/raw.rs` hands out.
//! - **A stand-in is a second config, made from the same tree.** The survey chooses between the two
//!   before a folder is claimed, so nothing later treats a stand-in specially.
//! - **A run's number follows from the configs alone.** An extended sweep keeps the configs that it
//!   has had, and the plan is replayed through them. So shards and resumes agree without a stored
//!   list of runs. The random generator is written out, since a stored seed must give the same
//!   order in every release, which no crate's default generator promises.
//! - **Mounts and data folders are written down before they exist.** One routine then cleans up
//!   after success, failure, Ctrl-C and SIGKILL alike.
//! - **A row in `runs.csv` commits a run.** It is written after the run's samples, and a resume
//!   drops whatever belongs to no row. During a run, samples stay in a buffer of 512 KiB, so that a
//!   usual window sees no write of pmbench's own. Beyond that they spill to an unnamed file, so
//!   that memory does not grow.
//! - **A job file runs on pmbench's engines only where they behave exactly as fio does.** Otherwise
//!   the whole sweep goes to the installed fio, whose `exec_prerun` and `exec_postrun` give the
//!   window's edges without polling.
//! - **A placeholder's value goes through a shell variable**, unless it is plain. The quotes around
//!   it only decide how the variable is written, so a mistake in following them can split a word,
//!   but never run it.
//! - **The timed loop allocates nothing, and reads the clock once per operation.** It is compiled
//!   once for each engine. The clock is the time-stamp counter where the kernel trusts it,
//!   converted against the monotonic clock after the run. Random order is a keyed permutation,
//!   which needs no table that would take cache from the workload. A pointer chase is timed in
//!   batches, by a loop in assembly, since reading the clock takes longer than a load from the
//!   cache, and a bounds check or an indexed address would add a cycle to each load.
//!
//! The workload's own CPU time comes from `/proc`, with its orphans adopted. A perf counter would
//! add to every context switch, and a cgroup needs rights.

mod accounting;
mod command;
mod config;
mod doctor;
mod engine;
mod host;
mod jobfile;
mod load;
mod matrix;
mod measure;
mod merge;
mod mitigation;
mod module;
mod placement;
mod plan;
mod random;
mod rehearsal;
mod results;
mod sensors;
mod sweep;
mod sys;
mod target;
mod task;
mod template;
mod verify;
mod watch;
mod worker;

pub use config::{Bytes, Config};
pub use doctor::{Check, GUEST_TOPIC, examine_machine};
pub use merge::{merge, standing};
pub use plan::extent;
pub use rehearsal::{GUEST_COMMAND, GuestMessage, MODULE_SOURCES, Mirror, Rehearsal, Request};
pub use sweep::{Choice, Ending, Event, Options, Sweep, SweepProgress};
pub use verify::{Part, Verdict, Verification, Verifier};
pub use watch::Watch;
pub use worker::{WORKER_COMMAND, worker_main};
