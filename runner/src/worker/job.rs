//! One job, from placing its thread and writing its data to the timed loop.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use nix::sched::{CloneFlags, unshare};
use pmbench_host::Cpus;

use super::board::{SharedJobState, Slot};
use super::chase::{self, Chased, Paced};
use super::data::{self, bind};
use super::shared::Shared;
use super::timed::Timed;
use super::{Data, JobGroup};
use crate::engine::{Appender, Engine, EngineKind, Mapped, MappingKind, Null, Syscall};
use crate::random::Random;
use crate::sys::{Chain, Clock, Mapping};

pub(super) struct Job<'a, 'm> {
    pub(super) shared: &'a Shared<'m>,
    pub(super) team: &'a JobGroup,
    pub(super) number: u32,
    /// Its number among the jobs of all teams.
    pub(super) overall_number: usize,
    pub(super) board: &'a SharedJobState,
    pub(super) slot: Slot<'a>,
    pub(super) clock: Clock,
    /// Returns when all jobs have called it.
    pub(super) start_together: &'a (dyn Fn() + Sync),
    pub(super) announce_end: &'a (dyn Fn() + Sync),
}

pub(super) struct Outcome {
    pub(super) timing: Timing,
    pub(super) mapping: Option<MappingKind>,
}

pub(super) enum Timing {
    /// The latency of each operation, in ticks.
    Each(Histogram<u64>),
    Batches(Chased),
}

impl Job<'_, '_> {
    pub(super) fn run(&self) -> Result<Outcome> {
        let JobGroup { load, data, .. } = self.team;
        self.place()?;
        let mut mapping = None;
        let timing = match (self.shared, data) {
            (Shared::Writer(copier, writer), _) => {
                let (memory, kind) = data::map(self.team, self.number, 1, copier)?;
                mapping = Some(kind);
                self.slot.set_memory(&memory.addresses());
                if self.team.engine.is_chase() && self.number < load.numjobs {
                    self.chase(memory, kind)
                } else {
                    let engine =
                        Mapped::new(memory, kind, *copier, writer, load).context("msync failed")?;
                    match Duration::from_nanos(load.load_delay_ns.into()) {
                        Duration::ZERO => self.time(engine, 0),
                        delay => self.time(Paced { engine, delay }, 0),
                    }
                }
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
        Ok(Outcome { timing, mapping })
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
        if placement.spreads_jobs {
            let allowed = Cpus::of_thread(0)?;
            let own = allowed.numbers()[self.overall_number % allowed.numbers().len()];
            Cpus::from_iter([own]).confine_thread(0).context("cannot pin the job")?;
        }
        bind(placement.bind_data)
    }

    fn chase(&self, memory: Mapping, kind: MappingKind) -> Result<Timing> {
        let mut random = Random::new(self.team.course.seed, u64::from(self.number) << 1);
        let mut chain = Chain::new(memory, |bound| random.below(bound));
        if kind == MappingKind::Shared {
            chain.sync().context("msync failed")?;
        }
        (self.start_together)();
        let chased = chase::run(&mut chain, self.board, self.slot, self.clock);
        (self.announce_end)();
        Ok(Timing::Batches(chased))
    }

    fn time(&self, mut engine: impl Engine, first_offset: u64) -> Result<Timing> {
        bind(self.team.placement.bind_buffers)?;
        let random = Random::new(self.team.course.seed, u64::from(self.number) << 1);
        let timed = Timed::new(&self.team.load, &self.team.course, first_offset, random)?;
        (self.start_together)();
        timed
            .run(&mut engine, self.board, self.slot, self.clock, self.announce_end)
            .map(Timing::Each)
    }

    fn open(&self, path: &Path) -> Result<Syscall> {
        let opened = Syscall::open(path, &self.team.load, self.team.engine == EngineKind::Psync);
        opened.with_context(|| format!("cannot open {}", path.display()))
    }
}
