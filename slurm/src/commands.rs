//! `sbatch`, `squeue` and `scancel`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_host::process::Capture;

/// A busy controller takes minutes, and Slurm's commands give up by themselves before this.
const ANSWER_LIMIT: Duration = Duration::from_secs(3600);

fn run(
    program: &str,
    arguments: impl IntoIterator<Item = impl Into<OsString>>,
    capture: Capture,
) -> Result<String> {
    let mut command = Command::new(program);
    command.args(arguments.into_iter().map(Into::into));
    // A user's defaults could hide our jobs.
    for (name, _) in std::env::vars_os().filter(|(name, _)| {
        ["SQUEUE_", "SCANCEL_"].iter().any(|start| name.to_string_lossy().starts_with(start))
    }) {
        command.env_remove(name);
    }
    let output = capture.run(&mut command).with_context(|| {
        format!("cannot run {program} (`--executor slurm` needs Slurm's commands on the PATH)")
    })?;
    ensure!(output.status.success(), "{program} has failed: {}", output.stderr.trim());
    Ok(output.stdout)
}

/// Gives the job's number.
pub(crate) fn submit(arguments: Vec<OsString>) -> Result<u64> {
    // Ctrl-C must not lose the number of a job.
    let said = run("sbatch", arguments, Capture::within(ANSWER_LIMIT).despite_interrupt())?;
    let job = said.lines().last().and_then(|line| line.split(';').next()?.trim().parse().ok());
    job.with_context(|| format!("sbatch has given no job number, but {said:?}"))
}

pub(crate) struct Task {
    pub(crate) is_waiting: bool,
    /// Why it waits.
    pub(crate) reason: String,
}

/// The tasks of these jobs that have not ended, by their index.
pub(crate) fn queue(jobs: &[u64]) -> Result<BTreeMap<u32, Task>> {
    // Asking by number fails once Slurm has forgotten a job.
    let arguments = ["--me", "--all", "--array", "--noheader", "--format=%F|%K|%T|%r"];
    let listed = run("squeue", arguments, Capture::within(ANSWER_LIMIT))?;
    let task = |line: &str| {
        let [job, index, state, reason] = Vec::from_iter(line.trim().splitn(4, '|'))[..] else {
            return None;
        };
        jobs.contains(&job.parse().ok()?).then_some((
            index.parse().ok()?,
            Task { is_waiting: state == "PENDING", reason: reason.into() },
        ))
    };
    Ok(listed.lines().filter_map(task).collect())
}

pub(crate) fn cancel(jobs: &[u64]) -> Result<()> {
    if jobs.is_empty() {
        return Ok(());
    }
    let arguments = ["--quiet".into()].into_iter().chain(jobs.iter().map(u64::to_string));
    run("scancel", arguments, Capture::within(ANSWER_LIMIT).despite_interrupt()).map(drop)
}
