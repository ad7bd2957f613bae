//! `sbatch`, `squeue` and `scancel`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// In a process group of its own, so that Ctrl-C cannot lose the number of a job.
fn run(program: &str, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<String> {
    let mut command = Command::new(program);
    command.args(arguments.into_iter().map(Into::into)).stdin(Stdio::null()).process_group(0);
    // A user's defaults could hide our jobs.
    for (name, _) in std::env::vars_os().filter(|(name, _)| {
        ["SQUEUE_", "SCANCEL_"].iter().any(|start| name.to_string_lossy().starts_with(start))
    }) {
        command.env_remove(name);
    }
    let output = command.output().with_context(|| {
        format!("cannot run {program} (`--executor slurm` needs Slurm's commands on the PATH)")
    })?;
    ensure!(
        output.status.success(),
        "{program} has failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// Gives the job's number.
pub(crate) fn submit(arguments: Vec<OsString>) -> Result<u64> {
    let said = run("sbatch", arguments)?;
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
    let listed = run("squeue", ["--me", "--all", "--array", "--noheader", "--format=%F|%K|%T|%r"])?;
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
    run("scancel", ["--quiet".into()].into_iter().chain(jobs.iter().map(u64::to_string))).map(drop)
}
