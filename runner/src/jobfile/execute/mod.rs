//! Runs one group of jobs, on pmbench's engines or through fio.

mod doubts;
mod through_fio;

use anyhow::Result;
use pmbench_collectors::Count;
use pmbench_fio::{DataFile, Job, Script};
use pmbench_schema::Warning;

use super::layout;
use super::native::Native;
use super::survey::{Runner, Site};
use crate::engine::EngineKind;
use crate::measure::{Measurement, Rig};
use crate::random::Random;
use crate::target::{Leftovers, ensure_memory};
use crate::worker::{self, Data, JobGroup};

/// What one job, or one of its clones, has done of a group's work.
struct Share {
    job: String,
    counter: &'static str,
    unit: &'static str,
    amount: u64,
}

impl Share {
    fn bytes(job: String, amount: u64) -> Self {
        Self { job, counter: "io/bytes", unit: "B", amount }
    }

    fn operations(job: String, amount: u64) -> Self {
        Self { job, counter: "io/operations", unit: "", amount }
    }
}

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
        let (mut measurement, shares) = match &self.runner {
            Runner::Own(natives) => self.run_natively(jobs, seeds, natives, rig, leftovers)?,
            Runner::Fio { program, .. } => {
                self.run_through_fio(program, script, jobs, rig, leftovers)?
            }
        };
        if jobs.len() > 1 {
            for same in shares.chunk_by(|a, b| (&a.job, a.counter) == (&b.job, b.counter)) {
                let amount = same.iter().map(|share| share.amount as f64).sum();
                let count = Count::new(same[0].counter, Ok(amount), same[0].unit);
                measurement.sampled.counts.push(Count { part: same[0].job.clone(), ..count });
            }
        }
        Ok(Measurement { fs: self.fs(), ..measurement })
    }

    /// For each job.
    fn data_files(&self, jobs: &[Job], leftovers: &mut Leftovers) -> Result<Vec<Vec<DataFile>>> {
        let mut data = Vec::new();
        for (job, (storage, _)) in jobs.iter().zip(&self.jobs) {
            data.push(storage.files.data_files(job, &mut |it| leftovers.job_file_folder(it))?);
        }
        Ok(data)
    }

    /// Says what is left of the holes in the first file that keeps some.
    fn mend_holes(
        &self,
        jobs: &[Job],
        data: &[Vec<DataFile>],
        waiting: &mut dyn FnMut(),
    ) -> Result<Option<String>> {
        let mut first_left = None;
        for ((job, (storage, _)), files) in jobs.iter().zip(&self.jobs).zip(data) {
            for file in files {
                let left = layout::mend_holes(job, &storage.files, file, waiting)?;
                first_left = first_left.or(left);
            }
        }
        Ok(first_left)
    }

    fn run_natively(
        &self,
        jobs: &[Job],
        seeds: Seeds,
        natives: &[Native],
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<(Measurement, Vec<Share>)> {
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
            teams.push(JobGroup {
                account: None,
                load,
                engine,
                data,
                placement: placement.clone(),
                mitigation: Default::default(),
                course,
            });
        }
        let data = self.data_files(jobs, leftovers)?;
        let holes = self.mend_holes(jobs, &data, rig.tick)?;
        let doubts = self.cache_doubts(jobs, &data);
        let (mut measurement, bytes) = worker::measure(teams, jobs[0].ramp_time, None, rig)?;
        unlinked.iter().for_each(|path| drop(std::fs::remove_file(path)));

        measurement.doubts.extend(doubts);
        add_note(&mut measurement, Warning::ReadsHoles, holes);
        let shares =
            jobs.iter().zip(bytes).map(|(job, bytes)| Share::bytes(job.name.clone(), bytes));
        Ok((measurement, shares.collect()))
    }
}

/// Gives `warning` if there is a `note` on its cause.
fn add_note(measurement: &mut Measurement, warning: Warning, note: Option<String>) {
    let Some(note) = note else { return };
    measurement.doubts.push(warning);
    if !measurement.note.is_empty() {
        measurement.note += ". ";
    }
    measurement.note += &note;
}
