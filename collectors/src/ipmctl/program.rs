//! Runs a program within limits of time and output.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use pmbench_schema::units::{MIB, format_duration, format_size};

const MAX_OUTPUT_BYTES: u64 = MIB;

pub(super) struct Output {
    pub(super) status: ExitStatus,
    pub(super) stdout: String,
    pub(super) stderr: String,
}

pub(super) fn run(words: &[String], limit: Duration) -> Result<Output> {
    let (program, arguments) = words.split_first().context("the command is empty")?;
    log::debug!("running {words:?}");
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let spawned = command.process_group(0).spawn();
    let mut child = spawned
        .map_err(|error| anyhow!("cannot run {program}: {error}; install it, or set `command`"))?;
    collect(&mut child, program, limit).inspect_err(|_| {
        let _ = killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL);
        // A process that is stuck in a driver does not die at once.
        std::thread::spawn(move || child.wait());
    })
}

fn collect(child: &mut Child, program: &str, limit: Duration) -> Result<Output> {
    let start = Instant::now();
    let late =
        || format!("{program} did not end within {}; raise `timeout`", format_duration(limit));
    let text = |bytes: Receiver<Vec<u8>>| {
        let bytes =
            bytes.recv_timeout(limit.saturating_sub(start.elapsed())).ok().with_context(late)?;
        ensure!(
            bytes.len() as u64 <= MAX_OUTPUT_BYTES,
            "{program} printed over {}",
            format_size(MAX_OUTPUT_BYTES)
        );
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    };
    let (stdout, stderr) = (drain(child.stdout.take()), drain(child.stderr.take()));
    let (stdout, stderr) = (text(stdout)?, text(stderr)?);
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(Output { status, stdout, stderr });
        }
        ensure!(start.elapsed() < limit, late());
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn drain(pipe: Option<impl Read + Send + 'static>) -> Receiver<Vec<u8>> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let mut bytes = Vec::new();
        let _ = pipe.map(|pipe| pipe.take(MAX_OUTPUT_BYTES + 1).read_to_end(&mut bytes));
        sender.send(bytes)
    });
    receiver
}
