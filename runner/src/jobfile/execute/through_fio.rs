//! One group of jobs through the installed fio.

use std::path::Path;

use anyhow::{Result, ensure};
use pmbench_fio::{BandwidthLog, Job, Output, Placed, Script, Translation, Work};
use pmbench_schema::Warning;

use super::{Share, add_note};
use crate::jobfile::external::Running;
use crate::jobfile::survey::Site;
use crate::jobfile::{layout, reported};
use crate::measure::{Measurement, Rig, Sampled, has_few_operations, variation_of};
use crate::target::{Leftovers, settle};

/// If fio counted for a time that differs more from the window, the results are off by as much.
const MAX_MISMATCH: f64 = 0.02;
/// If fio counted for a little longer than the window, that may have opened late on a busy machine.
const MIN_SKIPPED_SECONDS: f64 = 0.5;

impl Site {
    pub(super) fn run_through_fio(
        &self,
        program: &Path,
        script: &Script,
        jobs: &[Job],
        rig: &mut Rig,
        leftovers: &mut Leftovers,
    ) -> Result<(Measurement, Vec<Share>)> {
        let mut translation = self.translate(script, jobs, leftovers)?;
        let temporary =
            || leftovers.job_file_folder(&std::env::temp_dir().canonicalize().ok()?).ok();
        let log = BandwidthLog::new(jobs, temporary);
        if let Some(log) = &log {
            translation.add_bandwidth_log(log);
        }
        let data = self.data_files(jobs, leftovers)?;
        layout::clear_for_creation(jobs, &data)?;

        let mut fio = Running::start(program, jobs, &translation, rig.tick)?;
        let holes = self.mend_holes(jobs, &data, rig.tick)?;
        let mut doubts = self.cache_doubts(jobs, &data);
        // fio syncs the files that it fills, but not the empty ones that it makes for these jobs.
        if jobs.iter().any(|job| job.work() == Work::FileOperations) {
            let folders = self.jobs.iter().flat_map(|(storage, _)| &storage.folders);
            folders.for_each(|folder| settle(folder.path()));
        }
        // With its files in place, fio starts sooner. A command of the user's must not run twice.
        if fio.may_skip_ramp() && jobs.iter().all(|job| job.get("exec_prerun").is_none()) {
            log::info!("starting fio again, since after a slow start it would skip the ramp");
            drop(fio);
            fio = Running::start(program, jobs, &translation, rig.tick)?;
        }
        if !fio.have_all_come() || jobs.iter().any(|job| job.flag("pre_read") == Some(true)) {
            doubts.push(Warning::IncludesSetup);
        }

        let (mut sampled, mut output) = fio.sample(rig)?;
        output.assign(jobs);
        sampled.bandwidth_cv = log.and_then(BandwidthLog::take).and_then(variation_of);
        let mut measurement = measurement(sampled, &output, jobs)?;
        measurement.doubts.extend(doubts);
        add_note(&mut measurement, Warning::ReadsHoles, holes);
        Ok((measurement, shares(&output, jobs)))
    }

    fn translate(
        &self,
        script: &Script,
        jobs: &[Job],
        leftovers: &mut Leftovers,
    ) -> Result<Translation> {
        let placed = jobs.iter().zip(&self.jobs).map(|(job, (storage, placement))| Placed {
            job,
            files: &storage.files,
            cpus: &placement.cpus,
            memory_node: placement.bind_buffers,
        });
        let placed = Vec::from_iter(placed);
        Translation::of(script, &placed, &mut |parent| leftovers.job_file_folder(parent))
    }
}

fn measurement(sampled: Sampled, output: &Output, jobs: &[Job]) -> Result<Measurement> {
    if jobs.iter().all(|job| job.work() == Work::Nothing) {
        let note = "the jobs do no I/O, so there are neither bytes nor operations".into();
        return Ok(Measurement { note, ..Measurement::new(sampled, None, None) });
    }
    ensure!(
        output.jobs.iter().all(|clone| clone.operations().is_some()) || output.bytes().is_some(),
        "fio did not count the operations; remove `disable_lat` and `gtod_reduce`"
    );
    ensure!(
        output.bytes().is_some() || output.operations().is_some(),
        "fio counted no I/O; check `size` and `bs`, and that the jobs outlast their ramp"
    );
    let ramp = jobs[0].ramp_time.as_secs_f64();
    ensure!(
        ramp == 0.0
            || output.seconds() - sampled.window.seconds < MIN_SKIPPED_SECONDS.max(ramp / 2.0),
        "fio skipped its ramp, as 3.42 does if its jobs take a second to start; shorten \
         `exec_prerun`, remove `ramp_time`, or use another version of fio"
    );
    let mismatch = mismatch(output, sampled.window.seconds, jobs);
    let moved = reported::moved(output);
    let mut measurement = Measurement::new(sampled, Some(moved), output.latency());
    add_note(&mut measurement, Warning::IncludesSetup, mismatch);

    let is_cut_off = |job: &Job| job.is_time_based() || job.has_ramp();
    let has_few = clones(jobs).zip(&output.jobs).any(|(job, clone)| {
        let is_working = job.work() != Work::Nothing;
        is_working && is_cut_off(job) && clone.operations().is_some_and(has_few_operations)
    });
    if has_few {
        measurement.doubts.push(Warning::FewOperations);
    }
    Ok(measurement)
}

/// Holds the time for which fio counted against the window.
fn mismatch(output: &Output, window_seconds: f64, jobs: &[Job]) -> Option<String> {
    // A delayed job counts from its own start, and all its work is in the window.
    if jobs.iter().any(Job::is_delayed) {
        return None;
    }
    let counted = output.seconds();
    let is_off = (counted - window_seconds).abs() > MAX_MISMATCH * window_seconds;
    is_off.then(|| {
        format!("fio counted its work for {counted:.3} s, and the window is {window_seconds:.3} s")
    })
}

/// In the order of fio's report.
fn clones(jobs: &[Job]) -> impl Iterator<Item = &Job> {
    jobs.iter().flat_map(|job| std::iter::repeat_n(job, job.numjobs as usize))
}

fn shares(output: &Output, jobs: &[Job]) -> Vec<Share> {
    let mut shares = Vec::new();
    for (job, clone) in clones(jobs).zip(&output.jobs) {
        let name = clone.name.clone();
        match (job.work(), clone.bytes(), clone.operations()) {
            (Work::Nothing, ..) | (_, None, None) => {}
            (_, Some(bytes), _) => shares.push(Share::bytes(name, bytes)),
            (_, None, Some(operations)) => shares.push(Share::operations(name, operations)),
        }
    }
    shares
}
