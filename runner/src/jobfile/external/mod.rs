//! The installed fio as the workload. Its jobs wait at a gate once they have
//! their files, so its start and its layout stay outside the window.

mod ramp;

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use pmbench_fio::installed::{complaint, ends_ramp_late};
use pmbench_fio::{DONE, Job, MAX_OUTPUT_BYTES, Output, READY, Reports, Translation};
use pmbench_host::process::{Child, Role, await_readable};
use pmbench_host::{interrupt, memory_file};
use pmbench_schema::Phase;

use crate::measure::{Rig, Sampled, Workload};
use ramp::{RampHelper, Timing};

const END_LIMIT: Duration = Duration::from_secs(600);
const MAX_LOG_BYTES: u64 = 256 << 10;
/// A job that failed in its set-up never comes to the gate, and fio does not say so in time.
const STRAGGLER_LIMIT: Duration = Duration::from_secs(5);

/// Dropping it kills fio.
pub(super) struct Running {
    child: Child,
    gate: UnixStream,
    stdout: File,
    stderr: File,
    clones: usize,
    /// Those that come to the gate without a delay of their own.
    prompt_clones: usize,
    ramp: Duration,
    /// Only if it is what ends the ramp.
    helper: Option<RampHelper>,
    timing: Option<Timing>,
    ready: usize,
    done: usize,
    /// fio and all its jobs have ended.
    closed: bool,
    started: bool,
    output: Option<Output>,
}

impl Running {
    /// Returns once the jobs have their files and wait at the gate.
    pub(super) fn start(
        fio: &Path,
        jobs: &[Job],
        translation: &Translation,
        waiting: &mut dyn FnMut(),
    ) -> Result<Self> {
        let ramp = jobs[0].ramp_time;
        let helper_ends_ramp = !ramp.is_zero() && ends_ramp_late(fio);
        let job_file = memory_file::with_contents(translation.text.as_bytes())?;
        let (gate, theirs) = UnixStream::pair()?;
        let (stdout, stderr) = (memory_file::empty()?, memory_file::empty()?);
        let mut command = Command::new(fio);
        command
            .args(["--output-format=json+", "--eta=never", &memory_file::path(&job_file)])
            .envs(translation.environment.iter().cloned());
        command
            .stdin(OwnedFd::from(theirs))
            .stdout(stdout.try_clone()?)
            .stderr(stderr.try_clone()?);
        let child = Child::spawn(&mut command, Role::Tool).context("cannot run fio")?;
        // Our copy of its end of the socket must go, or we would never see it close.
        drop(command);

        let clones = |job: &Job| job.numjobs as usize;
        let prompt_jobs = jobs.iter().filter(|job| !job.is_delayed());
        let mut running = Self {
            child,
            gate,
            stdout,
            stderr,
            clones: jobs.iter().map(clones).sum(),
            prompt_clones: prompt_jobs.map(clones).sum::<usize>().max(1),
            ramp,
            helper: None,
            timing: None,
            ready: 0,
            done: 0,
            closed: false,
            started: false,
            output: None,
        };
        running.await_ready(waiting)?;
        if helper_ends_ramp {
            running.helper = RampHelper::find(running.child.id());
        }
        Ok(running)
    }

    /// If not, the others lay out their files within the window.
    pub(super) fn have_all_come(&self) -> bool {
        self.ready >= self.prompt_clones
    }

    /// Whether the jobs have waited for so long that this fio may skip their ramp.
    pub(super) fn may_skip_ramp(&self) -> bool {
        self.helper.as_ref().is_some_and(|helper| helper.looks_before_start(self.ramp))
    }

    /// Opens the gate, and returns when fio has ended.
    pub(super) fn sample(mut self, rig: &mut Rig) -> Result<(Sampled, Output)> {
        self.timing = self.helper.as_ref().map(|helper| helper.timing(self.ramp));
        let ramp = self.timing.map_or(self.ramp, |timing| timing.ramp);
        let sampled = rig.sample(&mut self, None, ramp, None)?;
        match self.output.take() {
            Some(output) => Ok((sampled, output)),
            None => bail!("fio gave no report: {}", self.complaint()?),
        }
    }

    fn complaint(&self) -> Result<String> {
        let start = |file| {
            let bytes = memory_file::read(file, MAX_LOG_BYTES)?;
            anyhow::Ok(String::from_utf8_lossy(&bytes).into_owned())
        };
        Ok(complaint(&start(&self.stderr)?, &start(&self.stdout)?))
    }

    fn await_ready(&mut self, waiting: &mut dyn FnMut()) -> Result<()> {
        let (mut last_arrival, mut arrived) = (Instant::now(), 0);
        while !self.have_all_come() {
            if self.sleep(Duration::from_millis(100))? {
                self.finish()?;
                bail!("fio ended without running its jobs: {}", self.complaint()?);
            }
            interrupt::check()?;
            waiting();
            if self.ready > arrived {
                (last_arrival, arrived) = (Instant::now(), self.ready);
            } else if arrived > 0 && last_arrival.elapsed() > STRAGGLER_LIMIT {
                break;
            }
        }
        Ok(())
    }
}

impl Workload for Running {
    fn root_pid(&self) -> Option<u32> {
        Some(self.child.id())
    }

    fn arm(&mut self) -> Result<()> {
        if let (Some(helper), Some(timing)) = (&self.helper, self.timing) {
            interrupt::sleep(helper.time_until_release(timing))?;
        }
        Ok(())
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
        let printed = memory_file::read(&self.stdout, MAX_OUTPUT_BYTES)?;
        self.output = Reports::find(&printed).runs.pop();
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
