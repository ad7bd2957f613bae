//! Lists what a traced program does to `{dir}`, and marks each such call in the trace.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::libc::{self, pid_t, user_regs_struct};
use pmbench_agent::program::{FileCall, Reply, WriteBackPolicy};
use pmbench_trace::{Hypercall, Note};

use super::neighbour::WriteBackProvoker;
use super::stack::Unwinder;
use super::syscalls::{Decoded, Folder, Syscall};
use crate::sys;

const MAX_CALLS: usize = 100_000;

pub(super) struct Watcher {
    folder: Folder,
    /// None for a watcher of reads.
    actor: Option<WriteBackProvoker>,
    unwinder: Unwinder,
    calls: Vec<FileCall>,
    /// The number of the call that each thread is in.
    unfinished: HashMap<pid_t, usize>,
    last_call: Instant,
    synced_outside: BTreeSet<String>,
    read_files: BTreeSet<String>,
    mapped_files: BTreeSet<String>,
}

impl Watcher {
    pub(super) fn of_reads() -> Result<Self> {
        Ok(Self {
            folder: Folder::new()?,
            actor: None,
            unwinder: Unwinder::default(),
            calls: Vec::new(),
            unfinished: HashMap::new(),
            last_call: Instant::now(),
            synced_outside: BTreeSet::new(),
            read_files: BTreeSet::new(),
            mapped_files: BTreeSet::new(),
        })
    }

    pub(super) fn of_changes(neighbour: WriteBackPolicy) -> Result<Self> {
        Ok(Self { actor: Some(WriteBackProvoker::new(neighbour)), ..Self::of_reads()? })
    }

    pub(super) fn begin_operation(&mut self) {
        self.actor.iter_mut().for_each(WriteBackProvoker::begin_operation);
    }

    /// How long ago the last call on the folder has ended.
    pub(super) fn quiet_time(&self) -> Duration {
        if self.unfinished.is_empty() { self.last_call.elapsed() } else { Duration::ZERO }
    }

    /// The thread has stopped at the start or at the end of a call.
    pub(super) fn at_system_call(
        &mut self,
        thread: pid_t,
        registers: &user_regs_struct,
    ) -> Result<()> {
        let syscall = Syscall { thread, registers, folder: &self.folder };
        // The kernel presets this result.
        let is_start = registers.rax as i64 == -i64::from(libc::ENOSYS);
        let Some(actor) = &mut self.actor else {
            if is_start {
                self.read_files.extend(syscall.read_file());
                self.mapped_files.extend(syscall.mapped_file());
            }
            return Ok(());
        };
        if let Some(number) = self.unfinished.remove(&thread).filter(|_| !is_start) {
            let call = &mut self.calls[number];
            syscall.finish(call);
            sys::hypercall(Hypercall::Note(Note::Return, number as u32));
            if call.has_worked {
                actor.act_after(call)?;
            }
            self.last_call = Instant::now();
        }
        match is_start.then(|| syscall.decode()).flatten() {
            Some(Decoded::OnFolder(mut call)) => {
                ensure!(
                    self.calls.len() < MAX_CALLS,
                    "the run changes its files with more than {MAX_CALLS} calls; shorten it"
                );
                call.stack = self.unwinder.capture(thread, registers);
                sys::hypercall(Hypercall::Note(Note::Call, self.calls.len() as u32));
                self.unfinished.insert(thread, self.calls.len());
                self.calls.push(call);
            }
            Some(Decoded::SyncOutside(path)) => _ = self.synced_outside.insert(path),
            None => {}
        }
        Ok(())
    }

    pub(super) fn report(self, reply: &mut Reply) {
        reply.calls = self.calls;
        reply.stacks = self.unwinder.into_stacks();
        reply.synced_outside = Vec::from_iter(self.synced_outside);
        reply.read_files = Vec::from_iter(self.read_files);
        reply.mapped_files = Vec::from_iter(self.mapped_files);
        if let Some(actor) = self.actor {
            reply.neighbour_actions = actor.actions;
            reply.passed_over_calls = actor.passed_over_calls;
        }
    }
}
