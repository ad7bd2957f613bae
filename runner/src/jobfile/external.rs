//! The installed fio as the workload. Its jobs wait at a gate once they have
//! their files, so its start and its layout stay outside the window.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use pmbench_fio::installed::complaint;
use pmbench_fio::{DONE, Job, MAX_OUTPUT_BYTES, Output, READY, Translation};
use pmbench_host::process::{Child, Role, await_readable};
use pmbench_host::{interrupt, memory_file};
use pmbench_schema::{Phase, Warning};

use super::reported;
use crate::measure::{Measurement, Rig, Workload};

const END_LIMIT: Duration = Duration::from_secs(600);
const MAX_LOG_BYTES: u64 = 4096;
/// A job that failed in its set-up never comes to the gate, and fio does not say so in time.
const STRAGGLER_LIMIT: Duration = Duration::from_secs(5);

/// Runs `jobs`, and gives each one's bytes too.
pub(super) fn measure(
    fio: &Path,
    jobs: &[Job],
    translation: &Translation,
    rig: &mut Rig,
) -> Result<(Measurement, Vec<(String, u64)>)> {
    let clones = |jobs: &mut dyn Iterator<Item = &Job>| jobs.map(|job| job.numjobs as usize).sum();
    let (file, (gate, theirs)) =
        (memory_file::with_contents(translation.text.as_bytes())?, UnixStream::pair()?);
    let (report, log) = (memory_file::empty()?, memory_file::empty()?);
    let mut command = Command::new(fio);
    command
        .args(["--output-format=json+", "--eta=never", &memory_file::path(&file)])
        .envs(translation.environment.iter().cloned());
    command.stdin(OwnedFd::from(theirs)).stdout(report.try_clone()?).stderr(log.try_clone()?);
    let child = Child::spawn(&mut command, Role::Tool).context("cannot run fio")?;
    // Our copy of its end of the socket must go, or we would never see it close.
    drop(command);
    let mut running = Running {
        child,
        gate,
        report,
        log,
        clones: clones(&mut jobs.iter()),
        ready: 0,
        done: 0,
        closed: false,
        started: false,
        output: None,
    };

    let prompt: usize = clones(&mut jobs.iter().filter(|job| !job.is_delayed()));
    let all_came = running.await_ready(prompt.max(1), rig.tick)?;
    let sampled = rig.sample(&mut running, None, jobs[0].ramp_time, None)?;
    let output = running.output.take().context("fio gave no report")?;

    let moved = reported::moved(&output, !jobs[0].ramp_time.is_zero());
    ensure!(
        output.bytes() > 0,
        "fio moved no bytes; for such a job, use `pmbench measure -- fio …`"
    );
    let mut measurement = Measurement::new(sampled, Some(moved), output.latency());
    if !all_came || jobs.iter().any(|job| job.flag("pre_read") == Some(true)) {
        measurement.doubts.push(Warning::IncludesSetup);
    }
    Ok((measurement, output.jobs.iter().map(|job| (job.jobname.clone(), job.bytes())).collect()))
}

struct Running {
    child: Child,
    gate: UnixStream,
    report: File,
    log: File,
    clones: usize,
    ready: usize,
    done: usize,
    /// fio and all its jobs have ended.
    closed: bool,
    started: bool,
    output: Option<Output>,
}

impl Running {
    fn complaint(&self) -> Result<String> {
        Ok(complaint(&String::from_utf8_lossy(&memory_file::read(&self.log, MAX_LOG_BYTES)?)))
    }

    /// Whether all `expected` jobs came.
    fn await_ready(&mut self, expected: usize, waiting: &mut dyn FnMut()) -> Result<bool> {
        let (mut last_arrival, mut arrived) = (Instant::now(), 0);
        while self.ready < expected {
            if self.sleep(Duration::from_millis(100))? {
                self.finish()?;
                anyhow::bail!("fio ended without running its jobs: {}", self.complaint()?);
            }
            interrupt::check()?;
            waiting();
            if self.ready > arrived {
                (last_arrival, arrived) = (Instant::now(), self.ready);
            } else if arrived > 0 && last_arrival.elapsed() > STRAGGLER_LIMIT {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Workload for Running {
    fn root_pid(&self) -> Option<u32> {
        Some(self.child.id())
    }

    fn enter(&mut self, _: Phase) -> Result<()> {
        if !std::mem::replace(&mut self.started, true) {
            self.gate.write_all(&vec![b'\n'; self.clones]).context("cannot start fio's jobs")?;
        }
        Ok(())
    }

    fn sleep(&mut self, limit: Duration) -> Result<bool> {
        if await_readable(&self.gate, limit)? {
            let mut signs = [0; 256];
            // Lines that no job took make the end a reset.
            let len = self.gate.read(&mut signs).unwrap_or(0);
            self.closed = len == 0;
            self.ready += signs[..len].iter().filter(|&&sign| sign == READY).count();
            self.done += signs[..len].iter().filter(|&&sign| sign == DONE).count();
        }
        Ok(self.closed || self.done >= self.clones)
    }

    fn finish(&mut self) -> Result<()> {
        let status = self.child.wait(END_LIMIT).context("fio")?;
        let printed = memory_file::read(&self.report, MAX_OUTPUT_BYTES)?;
        self.output = Output::find(&printed);
        let errno = self
            .output
            .iter()
            .flat_map(|output| &output.jobs)
            .map(|job| job.error)
            .find(|&errno| errno != 0);
        let failure = errno.map(|errno| std::io::Error::from_raw_os_error(errno).to_string());
        match failure.or((!status.success()).then(|| status.to_string())) {
            Some(failure) => Err(anyhow!("fio failed ({failure}): {}", self.complaint()?)),
            None => Ok(()),
        }
    }
}
