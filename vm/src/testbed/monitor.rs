//! QEMU's machine protocol, QMP: one line of JSON each way.

use std::io::{BufRead, BufReader, PipeReader, PipeWriter, Write, pipe};
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use pmbench_host::interrupt;
use pmbench_host::process::await_readable;
use serde_json::{Value, json};

use super::{NoReply, Testbed};

const ANSWER_LIMIT: Duration = Duration::from_secs(300);
/// How often a wait looks whether QEMU is still there.
const POLL: Duration = Duration::from_millis(50);

pub(super) struct Monitor {
    commands: PipeWriter,
    answers: BufReader<PipeReader>,
    /// QEMU opens these two through `/proc`.
    ends_for_qemu: (PipeReader, PipeWriter),
}

impl Monitor {
    pub(super) fn new() -> Result<Self> {
        let (qemu_reads, commands) = pipe()?;
        let (answers, qemu_writes) = pipe()?;
        let answers = BufReader::new(answers);
        Ok(Self { commands, answers, ends_for_qemu: (qemu_reads, qemu_writes) })
    }

    pub(super) fn options(&self) -> String {
        let path = |descriptor: RawFd| format!("/proc/{}/fd/{descriptor}", std::process::id());
        let input = path(self.ends_for_qemu.0.as_raw_fd());
        let output = path(self.ends_for_qemu.1.as_raw_fd());
        format!("-chardev file,id=qmp,path={output},input-path={input} -mon qmp,mode=control")
    }
}

impl Testbed {
    /// The first command.
    pub(super) fn open_monitor(&mut self) -> Result<()> {
        self.await_answer(|line| line.get("QMP").is_some())?;
        self.execute("qmp_capabilities", json!({}))?;
        // The guest's memory is a file of ours, which is copied without reading its holes.
        let capabilities = ["x-ignore-shared", "events"]
            .map(|capability| json!({"capability": capability, "state": true}));
        self.execute("migrate-set-capabilities", json!({"capabilities": capabilities}))
    }

    pub(super) fn execute(&mut self, command: &str, arguments: Value) -> Result<()> {
        self.begin(command, arguments)?;
        self.await_answer(|line| line.get("return").is_some())
            .with_context(|| format!("QEMU cannot do `{command}`"))
    }

    /// Runs `migrate` or `migrate-incoming` to its end.
    pub(super) fn migrate(&mut self, command: &str, file: &str) -> Result<()> {
        self.begin(command, json!({"uri": format!("file:{file}")}))?;
        // The answer and the event come in any order.
        let (mut is_answered, mut is_complete) = (false, false);
        self.await_answer(|line| {
            is_answered |= line.get("return").is_some();
            is_complete |= line["event"] == "MIGRATION" && line["data"]["status"] == "completed";
            is_answered && is_complete
        })
    }

    fn begin(&mut self, command: &str, arguments: Value) -> Result<()> {
        let line = format!("{}\n", json!({"execute": command, "arguments": arguments}));
        Ok(self.monitor.commands.write_all(line.as_bytes())?)
    }

    fn await_answer(&mut self, mut is_awaited: impl FnMut(&Value) -> bool) -> Result<()> {
        let start = Instant::now();
        loop {
            interrupt::check()?;
            ensure!(start.elapsed() < ANSWER_LIMIT, "QEMU does not answer");
            let answers = &mut self.monitor.answers;
            if answers.buffer().is_empty() && !await_readable(answers.get_ref(), POLL)? {
                if self.process.child.try_wait()?.is_none() {
                    continue;
                }
                match self.why_it_ended() {
                    NoReply::QemuFailed(cause) => bail!("QEMU has failed: {cause}"),
                    _ => bail!("QEMU has ended"),
                }
            }
            let mut line = String::new();
            answers.read_line(&mut line)?;
            let line: Value = serde_json::from_str(&line)?;
            if let Some(error) = line["error"]["desc"].as_str() {
                bail!("{error}");
            }
            ensure!(line["data"]["status"] != "failed", "QEMU cannot copy the guest's state");
            if is_awaited(&line) {
                return Ok(());
            }
        }
    }
}
