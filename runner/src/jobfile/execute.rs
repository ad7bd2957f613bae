//! Runs one group of jobs, on pmbench's engines or through fio.

use anyhow::Result;
use pmbench_collectors::Count;
use pmbench_fio::{Job, Placed, Script, Translation};

use super::native::Native;
use super::survey::{Runner, Site};
use super::{external, layout};
use crate::engine::EngineKind;
use crate::measure::{Measurement, Rig, Usage};
use crate::random::Random;
use crate::target::{Leftovers, ensure_memory};
use crate::worker::{self, Data, Team};

/// What the order of random blocks follows from.
#[derive(Clone, Copy)]
pub(super) struct Seeds {
    pub(super) sweep: u64,
    pub(super) run: u32,
}

impl Site {
    /// `jobs` are those that the site was made for, and are from `script`.
    pub(super) fn run(
        &self,
        script: &Script,
        jobs: &[Job],
        seeds: Seeds,
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<Measurement> {
        let devices = self.jobs.iter().flat_map(|(storage, _)| &storage.given_up);
        let _claims: Vec<_> = devices.map(|device| device.claim()).collect::<Result<_>>()?;
        let (mut measurement, bytes) = match &self.runner {
            Runner::Own(natives) => self.run_natively(jobs, seeds, natives, rig, leftovers)?,
            Runner::Fio { program, .. } => {
                let placed =
                    jobs.iter().zip(&self.jobs).map(|(job, (storage, placement))| Placed {
                        job,
                        files: &storage.files,
                        cpus: &placement.cpus,
                        memory_node: placement.bind_buffers,
                    });
                let translation =
                    Translation::of(script, &Vec::from_iter(placed), &mut |parent| {
                        leftovers.job_file_folder(parent)
                    })?;
                external::measure(program, jobs, &translation, rig)?
            }
        };
        if jobs.len() > 1 {
            for same in bytes.chunk_by(|a, b| a.0 == b.0) {
                let count = Count::new(
                    "io/bytes",
                    Ok(same.iter().map(|(_, bytes)| *bytes as f64).sum()),
                    "B",
                );
                measurement.sampled.counts.push(Count { part: same[0].0.clone(), ..count });
            }
        }
        Ok(Measurement { fs: self.fs(), ..measurement })
    }

    fn run_natively(
        &self,
        jobs: &[Job],
        seeds: Seeds,
        natives: &[Native],
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<(Measurement, Vec<(String, u64)>)> {
        ensure_memory(natives.iter().map(|native| native.load.buffer_bytes()).sum())?;
        let (mut teams, mut unlinked) = (Vec::new(), Vec::new());
        for ((job, native), (storage, placement)) in jobs.iter().zip(natives).zip(&self.jobs) {
            let Native { load, engine, mut course, offset, increment } = *native;
            let data = if engine == EngineKind::Null {
                Data::Nothing
            } else {
                let files = layout::prepare(job, native, &storage.files, leftovers, rig.tick)?;
                unlinked.extend(files.iter().filter(|_| job.flag("unlink") == Some(true)).cloned());
                Data::Given { files, offset, increment }
            };
            let repeat = if job.flag("randrepeat") == Some(false) { seeds.run } else { 0 };
            course.seed = Random::new(
                seeds.sweep ^ course.seed,
                u64::from(repeat) << 32 | job.section as u64,
            )
            .next();
            teams.push(Team {
                account: None,
                load,
                engine,
                data,
                placement: placement.clone(),
                mitigation: Default::default(),
                course,
            });
        }
        let (mut measurement, bytes) = worker::measure(teams, jobs[0].ramp_time, None, rig)?;
        unlinked.iter().for_each(|path| drop(std::fs::remove_file(path)));

        let all_fit = self.cache_bytes.filter(|&cache| {
            natives.iter().map(|native| native.load.total_bytes()).sum::<u64>() <= cache
        });
        for (&Native { load, engine, course, .. }, (storage, _)) in natives.iter().zip(&self.jobs) {
            let is_flushed = course.end_fsync && !load.rw.reads();
            let page_cache =
                !is_flushed && storage.folders.iter().any(|folder| folder.has_page_cache());
            measurement
                .doubts
                .extend(Usage { load, engine, mapping: None, page_cache }.doubts(all_fit));
        }
        Ok((measurement, jobs.iter().map(|job| job.name.clone()).zip(bytes).collect()))
    }
}
