//! One job, from placing its thread and writing its data to the timed loop.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use hdrhistogram::Histogram;
use nix::sched::{CloneFlags, CpuSet, sched_setaffinity, unshare};
use nix::unistd::Pid;
use pmbench_mitigation::Copier;

use super::board::{Board, Slot};
use super::timed::Timed;
use super::{Data, JOB_FILE_PREFIX, Team};
use crate::engine::fill;
use crate::engine::{Engine, EngineKind, Mapped, MappingKind, Null, Syscall};
use crate::random::Random;
use crate::sys::{Clock, Mapping, bind_memory};

pub(super) struct Job<'a> {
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

impl Job<'_> {
    pub(super) fn run(&self) -> Result<Outcome> {
        let Team { load, engine, data, .. } = self.team;
        self.place()?;
        let mut mapping = None;
        let latency_ticks = match (engine.instructions(), data) {
            (Some((store, isa)), _) => {
                let copier = Copier::new(store, isa)?;
                let (memory, kind) = self.map(&copier)?;
                mapping = Some(kind);
                self.time(Mapped::new(memory, kind, copier, load).context("msync failed")?, 0)
            }
            (None, Data::Files { folder, .. }) => {
                self.time(self.open(&self.lay_out(folder)?.0)?, 0)
            }
            (None, Data::Given { files, offset, increment }) => {
                let first_offset = offset + increment * u64::from(self.number);
                self.time(self.open(&files[self.number as usize])?, first_offset)
            }
            (None, _) => self.time(Null, 0),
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
            let mut set = CpuSet::new();
            let added = placement.cpus.iter().try_for_each(|&cpu| set.set(cpu));
            added
                .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
                .context("cannot pin the job")?;
        }
        bind(placement.bind_data)
    }

    fn time(&self, mut engine: impl Engine, first_offset: u64) -> Result<Histogram<u64>> {
        bind(self.team.placement.bind_buffers)?;
        let timed = Timed::new(&self.team.load, &self.team.course, first_offset, self.random(0))?;
        (self.start_together)();
        timed.run(&mut engine, self.board, self.slot, self.clock, self.announce_end)
    }

    fn random(&self, purpose: u64) -> Random {
        Random::new(self.team.course.seed, u64::from(self.number) << 1 | purpose)
    }

    fn open(&self, path: &Path) -> Result<Syscall> {
        let opened = Syscall::open(path, &self.team.load, self.team.engine == EngineKind::Psync);
        opened.with_context(|| format!("cannot open {}", path.display()))
    }

    fn fill(&self, write: impl FnMut(u64, &[u8]) -> io::Result<()>) -> io::Result<()> {
        fill(0..self.team.load.job_bytes(), &mut self.random(1), write)
    }

    /// Writes every byte: holes and unwritten extents are read without touching
    /// the device, and their first write costs an allocation.
    fn lay_out(&self, folder: &Path) -> Result<(PathBuf, File)> {
        let path = folder.join(format!("{JOB_FILE_PREFIX}{}", self.number));
        let written = File::create_new(&path).and_then(|mut file| {
            self.fill(|_, chunk| file.write_all(chunk))?;
            file.sync_all()?;
            Ok(file)
        });
        let file = written.with_context(|| format!("cannot write {}", path.display()))?;
        Ok((path, file))
    }

    fn map(&self, copier: &Copier) -> Result<(Mapping, MappingKind)> {
        let len = self.team.load.job_bytes() as usize;
        let (mut mapping, kind) = match &self.team.data {
            Data::Nothing | Data::Given { .. } => bail!("a mapped engine needs data of its own"),
            Data::Files { folder, in_memory } => {
                let (path, file) = self.lay_out(folder)?;
                let mapped = map_file(&file, len, *in_memory);
                return mapped.with_context(|| format!("cannot map {}", path.display()));
            }
            Data::Memory => {
                (Mapping::anonymous(len).context("cannot allocate memory")?, MappingKind::Anonymous)
            }
            Data::Devdax { path, stride } => {
                let offset = stride * u64::from(self.number);
                let file = File::options().read(true).write(true).open(path);
                let mapped = file.and_then(|file| Mapping::shared(&file, offset, *stride as usize));
                (
                    mapped.with_context(|| format!("cannot map {}", path.display()))?,
                    MappingKind::Devdax,
                )
            }
        };
        self.fill(|offset, chunk| {
            copier.write(&mut mapping[offset as usize..][..chunk.len()], chunk);
            Ok(())
        })?;
        Ok((mapping, kind))
    }
}

fn map_file(file: &File, len: usize, in_memory: bool) -> io::Result<(Mapping, MappingKind)> {
    if in_memory {
        return Ok((Mapping::shared(file, 0, len)?, MappingKind::Tmpfs));
    }
    Ok(match Mapping::synchronous(file, len)? {
        Some(mapping) => (mapping, MappingKind::MapSync),
        None => (Mapping::shared(file, 0, len)?, MappingKind::Shared),
    })
}

fn bind(node: Option<u32>) -> Result<()> {
    let Some(node) = node else { return Ok(()) };
    bind_memory(node).with_context(|| {
        format!("cannot bind memory to NUMA node {node} (a container needs CAP_SYS_NICE for that)")
    })
}
