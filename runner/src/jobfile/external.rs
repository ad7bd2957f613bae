//! The installed fio as the workload. Its jobs wait at a gate once they have
//! their files, so its start and its layout stay outside the window.

use std::fs::File;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pmbench_schema::fio::{MAX_OUTPUT_BYTES, Output};
use pmbench_schema::{Phase, Warning};

use super::job::Job;
use super::scratch::{complaint, contents, path_of, scratch};
use super::translate::{DONE, READY, Translation};
use crate::child::{Child, await_readable};
use crate::interrupt;
use crate::measure::{Measurement, Moved, Rig, Workload};

const END_LIMIT: Duration = Duration::from_secs(600);
const TERMINATION_LIMIT: Duration = Duration::from_secs(10);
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
    let (file, (gate, theirs)) = (scratch(&translation.text)?, UnixStream::pair()?);
    let (report, log) = (scratch("")?, scratch("")?);
    let mut command = Command::new(fio);
    command
        .args(["--output-format=json+", "--eta=never", &path_of(&file)])
        .envs(translation.environment.iter().cloned());
    command.stdin(OwnedFd::from(theirs)).stdout(report.try_clone()?).stderr(log.try_clone()?);
    let child = Child::spawn(pmbench_vm::end_with_us(&mut command, nix::sys::signal::SIGTERM))
        .context("cannot run fio")?;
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

    let mut moved = Moved::by_fio(&output);
    ensure!(moved.bytes > 0, "fio moved no bytes; for such a job, use `pmbench measure -- fio …`");
    moved.bytes_with_ramp = jobs[0].ramp_time.is_zero().then_some(moved.bytes);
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
    /// Whether all `expected` jobs came.
    fn await_ready(&mut self, expected: usize, waiting: &mut dyn FnMut()) -> Result<bool> {
        let (mut last_arrival, mut arrived) = (Instant::now(), 0);
        while self.ready < expected {
            if self.sleep(Duration::from_millis(100))? {
                self.finish()?;
                anyhow::bail!("fio ended without running its jobs: {}", complaint(&self.log)?);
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
        let status = self.child.wait(END_LIMIT, true).context("fio")?;
        let printed = contents(&self.report, MAX_OUTPUT_BYTES)?;
        self.output = Output::find(&printed);
        let errno = self
            .output
            .iter()
            .flat_map(|output| &output.jobs)
            .map(|job| job.error)
            .find(|&errno| errno != 0);
        let failure = errno.map(|errno| std::io::Error::from_raw_os_error(errno).to_string());
        match failure.or((!status.success()).then(|| status.to_string())) {
            Some(failure) => Err(anyhow!("fio failed ({failure}): {}", complaint(&self.log)?)),
            None => Ok(()),
        }
    }
}

/// Its jobs are in sessions of their own, so only fio itself can end them.
impl Drop for Running {
    fn drop(&mut self) {
        if matches!(self.child.process.try_wait(), Ok(None)) {
            let _ = self.gate.shutdown(Shutdown::Write);
            let _ = kill(Pid::from_raw(self.child.process.id() as i32), Signal::SIGTERM);
            let _ = self.child.wait(TERMINATION_LIMIT, false);
        }
    }
}
