//! One job, from placing its thread and writing its data to the timed loop.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use hdrhistogram::Histogram;
use nix::sched::{CloneFlags, CpuSet, sched_setaffinity, unshare};
use nix::unistd::Pid;
use pmbench_mitigation::Copier;

use super::board::Board;
use super::timed::Timed;
use super::{Data, JOB_FILE_PREFIX, Spec};
use crate::engine::{Buffers, Engine, EngineKind, Mapped, MappingKind, Null, Syscall};
use crate::random::Random;
use crate::sys::{Clock, Mapping, bind_memory};

const LAYOUT_CHUNK: usize = 1 << 20;

pub(super) struct Job<'a> {
    pub(super) spec: &'a Spec,
    pub(super) number: u32,
    pub(super) board: &'a Board,
    pub(super) clock: Clock,
    /// Returns when all jobs have called it.
    pub(super) start_together: &'a (dyn Fn() + Sync),
}

pub(super) struct Outcome {
    pub(super) latency_ticks: Histogram<u64>,
    pub(super) mapping: Option<MappingKind>,
}

impl Job<'_> {
    pub(super) fn run(&self) -> Result<Outcome> {
        let Spec { load, engine, data, .. } = self.spec;
        self.place()?;
        let mut mapping = None;
        let latency_ticks = match (engine.instructions(), data) {
            (Some((store, isa)), _) => {
                let copier = Copier::new(store, isa)?;
                let (memory, kind) = self.map(&copier)?;
                mapping = Some(kind);
                self.time(Mapped::new(memory, kind, copier, load).context("msync failed")?)
            }
            (None, Data::Files { folder, .. }) => {
                let (path, _) = self.lay_out(folder)?;
                let opened = Syscall::open(&path, load, *engine == EngineKind::Psync);
                self.time(opened.with_context(|| format!("cannot open {}", path.display()))?)
            }
            (None, _) => self.time(Null),
        }?;
        Ok(Outcome { latency_ticks, mapping })
    }

    fn place(&self) -> Result<()> {
        // With a file table of its own, a thread's system calls cost what a
        // process's do: the kernel skips the reference count on each file.
        // Sandboxes may refuse, which costs a few nanoseconds a call.
        let _ = unshare(CloneFlags::CLONE_FILES);
        let placement = &self.spec.placement;
        if !placement.cpus.is_empty() {
            let mut set = CpuSet::new();
            let added = placement.cpus.iter().try_for_each(|&cpu| set.set(cpu));
            added
                .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
                .context("cannot pin the job")?;
        }
        bind(placement.bind_data)
    }

    fn time(&self, mut engine: impl Engine) -> Result<Histogram<u64>> {
        bind(self.spec.placement.bind_buffers)?;
        let timed = Timed::new(&self.spec.load, self.random(0))?;
        (self.start_together)();
        timed.run(&mut engine, self.board, self.number, self.clock)
    }

    fn random(&self, purpose: u64) -> Random {
        Random::new(self.spec.seed, u64::from(self.number) << 1 | purpose)
    }

    /// Hands all of the job's first contents to `write`, chunk by chunk.
    fn fill(&self, mut write: impl FnMut(usize, &[u8]) -> io::Result<()>) -> io::Result<()> {
        let len = self.spec.load.job_bytes() as usize;
        let mut buffers = Buffers::new(len.min(LAYOUT_CHUNK), &mut self.random(1))?;
        for offset in (0..len).step_by(LAYOUT_CHUNK) {
            write(offset, &buffers.next_source()[..LAYOUT_CHUNK.min(len - offset)])?;
        }
        Ok(())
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
        let len = self.spec.load.job_bytes() as usize;
        let (mut mapping, kind) = match &self.spec.data {
            Data::Nothing => bail!("a mapped engine needs data"),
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
            copier.write(&mut mapping[offset..][..chunk.len()], chunk);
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
