//! Makes a job's file or memory, and writes its first contents.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use pmbench_mitigation::Copier;

use super::{Data, JOB_FILE_PREFIX, JobGroup};
use crate::engine::{MappingKind, fill};
use crate::random::Random;
use crate::sys::{Mapping, bind_memory};

fn contents(team: &JobGroup, job: u32) -> Random {
    Random::new(team.course.seed, u64::from(job) << 1 | 1)
}

/// Writes every byte: holes and unwritten extents are read without touching
/// the device, and their first write costs an allocation.
pub(super) fn lay_out(
    team: &JobGroup,
    job: u32,
    bytes: u64,
    folder: &Path,
) -> Result<(PathBuf, File)> {
    let path = folder.join(format!("{JOB_FILE_PREFIX}{job}"));
    let written = File::create_new(&path).and_then(|mut file| {
        fill(0..bytes, &mut contents(team, job), |_, chunk| file.write_all(chunk))?;
        file.sync_all()?;
        Ok(file)
    });
    let file = written.with_context(|| format!("cannot write {}", path.display()))?;
    Ok((path, file))
}

/// The memory of `jobs` jobs from `job` on, in one piece.
pub(super) fn map(
    team: &JobGroup,
    job: u32,
    jobs: u32,
    copier: &Copier,
) -> Result<(Mapping, MappingKind)> {
    let bytes = team.load.job_bytes() * u64::from(jobs);
    let (mut mapping, kind) = match &team.data {
        Data::Nothing | Data::Given { .. } => bail!("a mapped engine needs data of its own"),
        Data::Files { folder, in_memory } => {
            let (path, file) = lay_out(team, job, bytes, folder)?;
            let mapped = map_file(&file, bytes as usize, *in_memory);
            return mapped.with_context(|| format!("cannot map {}", path.display()));
        }
        Data::Memory { .. } => (
            Mapping::anonymous(bytes as usize).context("cannot allocate memory")?,
            MappingKind::Anonymous,
        ),
        Data::Devdax { path, stride } => {
            let (offset, len) = (stride * u64::from(job), stride * u64::from(jobs));
            let file = File::options().read(true).write(true).open(path);
            let mapped = file.and_then(|file| Mapping::shared(&file, offset, len as usize));
            (mapped.with_context(|| format!("cannot map {}", path.display()))?, MappingKind::Devdax)
        }
    };
    fill(0..mapping.len() as u64, &mut contents(team, job), |offset, chunk| {
        copier.write(&mut mapping[offset as usize..][..chunk.len()], chunk);
        Ok(())
    })?;
    Ok((mapping, kind))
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

pub(super) fn bind(node: Option<u32>) -> Result<()> {
    let Some(node) = node else { return Ok(()) };
    bind_memory(node).with_context(|| {
        format!("cannot bind memory to NUMA node {node} (a container needs CAP_SYS_NICE for that)")
    })
}
