//! One job, from placing its thread and writing its data to the timed loop.

use std::path::Path;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use nix::sched::{CloneFlags, unshare};
use pmbench_host::Cpus;

use super::board::{Board, Slot};
use super::data::{self, bind};
use super::shared::Shared;
use super::timed::Timed;
use super::{Data, Team};
use crate::engine::{Appender, Engine, EngineKind, Mapped, MappingKind, Null, Syscall};
use crate::random::Random;
use crate::sys::Clock;

pub(super) struct Job<'a, 'm> {
    pub(super) shared: &'a Shared<'m>,
    pub(super) team: &'a Team,
    pub(super) number: u32,
    pub(super) board: &'a Board,
    pub(super) slot: Slot<'a>,
    pub(super) clock: Clock,
    /// Returns when all jobs have called it.
    pub(super) start_together: &'a (dyn Fn() + Sync),
    pub(super) announce_end: &'a (dyn Fn() + Sync),
}

pub(super) struct Outcome {
    pub(super) latency_ticks: Histogram<u64>,
    pub(super) mapping: Option<MappingKind>,
}

impl Job<'_, '_> {
    pub(super) fn run(&self) -> Result<Outcome> {
        let Team { load, data, .. } = self.team;
        self.place()?;
        let mut mapping = None;
        let latency_ticks = match (self.shared, data) {
            (Shared::Writer(copier, writer), _) => {
                let (memory, kind) = data::map(self.team, self.number, 1, copier)?;
                mapping = Some(kind);
                self.slot.set_memory(&memory.addresses());
                self.time(
                    Mapped::new(memory, kind, *copier, writer, load).context("msync failed")?,
                    0,
                )
            }
            (Shared::Ring(ring, kind, addresses), _) => {
                self.slot.set_memory(addresses);
                mapping = Some(*kind);
                self.time(Appender(ring), 0)
            }
            (Shared::Nothing, Data::Files { folder, .. }) => self.time(
                self.open(&data::lay_out(self.team, self.number, load.job_bytes(), folder)?.0)?,
                0,
            ),
            (Shared::Nothing, Data::Given { files, offset, increment }) => {
                let first_offset = offset + increment * u64::from(self.number);
                self.time(self.open(&files[self.number as usize])?, first_offset)
            }
            (Shared::Nothing, _) => self.time(Null, 0),
        }?;
        Ok(Outcome { latency_ticks, mapping })
    }

    fn place(&self) -> Result<()> {
        // With a file table of its own, a thread's system calls cost what a
        // process's do: the kernel skips the reference count on each file.
        // Sandboxes may refuse, which costs a few nanoseconds a call.
        let _ = unshare(CloneFlags::CLONE_FILES);
        let placement = &self.team.placement;
        if !placement.cpus.is_empty() {
            Cpus::from_iter(placement.cpus.iter().copied())
                .confine_thread(0)
                .context("cannot pin the job")?;
        }
        bind(placement.bind_data)
    }

    fn time(&self, mut engine: impl Engine, first_offset: u64) -> Result<Histogram<u64>> {
        bind(self.team.placement.bind_buffers)?;
        let random = Random::new(self.team.course.seed, u64::from(self.number) << 1);
        let timed = Timed::new(&self.team.load, &self.team.course, first_offset, random)?;
        (self.start_together)();
        timed.run(&mut engine, self.board, self.slot, self.clock, self.announce_end)
    }

    fn open(&self, path: &Path) -> Result<Syscall> {
        let opened = Syscall::open(path, &self.team.load, self.team.engine == EngineKind::Psync);
        opened.with_context(|| format!("cannot open {}", path.display()))
    }
}
