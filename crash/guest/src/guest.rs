//! The one boot, the copies of that guest, and the talk with their agents.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use pmbench_agent::program::{Program, ROOT};
use pmbench_agent::{COMMANDS, DISK, PM, REPLIED, Reply, Request, SETUP_FILE, Setup};
use pmbench_schema::units::format_duration;
use pmbench_vm::{BootSpec, Imports, Media, NoReply, Snapshot, Testbed, complaint};

use crate::TracingQemu;
use crate::config::Config;

const AGENT: &[u8] = include_bytes!(env!("PMBENCH_AGENT"));
const ERROR_LEVEL: u8 = 3;
const BOOT_LIMIT: Duration = Duration::from_secs(300);
/// What a kernel logs when time has passed without it, as while the host has stalled.
const SIGNS_OF_A_STALL: [&str; 5] =
    ["soft lockup", "rcu: INFO:", "blocked for more than", "timeout, ", "workqueue lockup"];

/// An emulated CPU is far slower than a real one, and so the disk must be. Else a write has completed
/// before the flush that does not wait for it, and looks durable.
const WRITE_LATENCY: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Tracing,
    Recovering,
}

/// A program under test, and the files of this machine that it needs.
pub struct ProgramFiles {
    pub program: Program,
    pub files: Imports,
}

/// Makes guests that are as if they had just booted.
pub(crate) struct Factory {
    snapshot: Snapshot,
    /// For each role.
    plugin_options: [&'static str; 2],
    ignored_log: Vec<String>,
    deadline: Option<Instant>,
}

pub(crate) struct Guest {
    pub(crate) testbed: Testbed,
    /// How many requests it has had.
    pub(crate) requests: usize,
    ignored_log: Vec<String>,
    deadline: Option<Instant>,
}

pub(crate) struct Answer {
    /// Else how the guest crashed or hung.
    pub(crate) reply: Result<Reply, String>,
    /// What the kernel has logged meanwhile.
    pub(crate) log: String,
    /// Its first message at the level of an error or above.
    pub(crate) logged_error: Option<String>,
    /// Something has taken too long. That may be the fault of this machine, and not of the guest.
    pub(crate) has_timed_out: bool,
}

impl Factory {
    /// Relative paths of the config start at `folder`. No guest is waited for beyond the deadline.
    pub(crate) fn boot(
        config: &Config,
        folder: &Path,
        program_files: Option<&ProgramFiles>,
        deadline: Option<Instant>,
    ) -> Result<Self> {
        let sizes = config.sizes;
        let media = Media { pm: sizes.pm, disk: sizes.disk, sector: sizes.sector };
        let blueprint = BootSpec::new(contents(config, folder, program_files)?, media)?;
        let mut testbed = blueprint.boot()?;
        await_agent(&mut testbed, deadline)?;
        log::info!("guest {} is up", testbed.id());
        let tracing =
            if config.traces_reads { "stores=on,reads=all" } else { "stores=on,reads=off" };
        let recovering =
            if config.watches_reads() { "stores=off,reads=first" } else { "stores=off,reads=off" };
        Ok(Self {
            snapshot: blueprint.snapshot(testbed, TracingQemu::find()?.plugin)?,
            plugin_options: [tracing, recovering],
            ignored_log: config.fs.ignored_log.clone(),
            deadline,
        })
    }

    pub(crate) fn copy(&self, role: Role) -> Result<Guest> {
        let write_latency = match role {
            Role::Tracing => WRITE_LATENCY,
            Role::Recovering => Duration::ZERO,
        };
        let testbed = self.snapshot.copy(self.plugin_options[role as usize], write_latency)?;
        let (ignored_log, deadline) = (self.ignored_log.clone(), self.deadline);
        let mut guest = Guest { testbed, requests: 0, ignored_log, deadline };
        let attached = guest.ask(&Request::Attach, BOOT_LIMIT)?.reply;
        if let Some(cause) = attached.map_or_else(Some, |reply| reply.error) {
            bail!("the guest did not come up: {cause}");
        }
        log::info!("guest {} is up, as a copy", guest.testbed.id());
        Ok(guest)
    }
}

fn contents(
    config: &Config,
    folder: &Path,
    program_files: Option<&ProgramFiles>,
) -> Result<pmbench_vm::Guest> {
    let Config { fs, sizes, .. } = config;
    let mut guest = config.software.guest(folder)?;
    guest.memory_bytes =
        config.ram_bytes(program_files.map_or(0, |program_files| program_files.files.bytes()));
    if let Some(driver) = &fs.driver {
        guest.add_file_system(driver);
    }
    let devices = [(PM, sizes.pm), (DISK, sizes.disk)];
    let present = devices.into_iter().filter(|&(_, bytes)| bytes > 0);
    let setup = Setup {
        format: fs.format.clone(),
        mount: fs.mount.clone(),
        unmount: fs.unmount.clone(),
        fsck: fs.fsck.clone(),
        needs_sync: fs.needs_sync,
        devices: present.map(|(path, _)| path.into()).collect(),
        capacity_bytes: sizes.pm + sizes.disk,
        program: program_files.map(|program_files| program_files.program.clone()),
    };
    guest.files.push((SETUP_FILE.into(), serde_json::to_vec(&setup)?));
    guest.embedded_programs.push(("pmbench-agent".into(), AGENT));
    guest.imports = program_files.map(|program_files| (ROOT.into(), program_files.files.clone()));
    let links =
        String::from_iter(COMMANDS.map(|name| format!("ln -s pmbench-agent /sbin/{name}\n")));
    guest.script = links + "exec pmbench-agent </dev/ttyS1\n";
    Ok(guest)
}

fn await_agent(testbed: &mut Testbed, deadline: Option<Instant>) -> Result<()> {
    let mut said = Vec::new();
    let cause = loop {
        match receive(testbed, BOOT_LIMIT, deadline)? {
            Ok(line) if line == REPLIED => return Ok(()),
            Ok(line) if line.ends_with("\x04up") || line.is_empty() => {}
            Ok(line) if line.starts_with('\x04') => break said.join("; "),
            Ok(line) => said.push(line),
            Err(silence) => {
                let how = describe(&silence, BOOT_LIMIT)?;
                let log = without_levels(&testbed.take_log());
                let last = complaint(&log).or(log.lines().next_back());
                let needs = "its kernel needs an initramfs, devtmpfs and two serial ports";
                break format!("{how}: {}", last.unwrap_or(needs));
            }
        }
    };
    bail!("the guest did not come up: {cause}")
}

/// The error is that the deadline has come. The guest is not to blame for that.
fn receive(
    testbed: &mut Testbed,
    limit: Duration,
    deadline: Option<Instant>,
) -> Result<Result<String, NoReply>> {
    let rest = deadline.map_or(limit, |end| end.saturating_duration_since(Instant::now()));
    match testbed.receive(limit.min(rest)) {
        Err(NoReply::TimedOut) if rest < limit => bail!("the time is up"),
        received => Ok(received),
    }
}

/// An error unless it is the guest's doing.
fn describe(silence: &NoReply, limit: Duration) -> Result<String> {
    match silence {
        NoReply::Ended => Ok("the kernel has stopped".into()),
        NoReply::TimedOut => Ok(format!("no answer within {}", format_duration(limit))),
        NoReply::QemuFailed(cause) => Err(anyhow!("QEMU has failed: {cause}")),
        NoReply::Stopped => Err(anyhow!("interrupted")),
    }
}

/// The level, if the line has one, and the message.
fn split_level(line: &str) -> (Option<u8>, &str) {
    let parts = line.strip_prefix('<').and_then(|rest| rest.split_once('>'));
    let (level, text) =
        parts.map_or((None, line), |(level, text)| (level.parse::<u8>().ok(), text));
    (level.map(|level| level % 8), text)
}

fn without_levels(log: &str) -> String {
    log.lines().flat_map(|line| [split_level(line).1, "\n"]).collect()
}

impl Guest {
    pub(crate) fn ask(&mut self, request: &Request, limit: Duration) -> Result<Answer> {
        self.testbed.send(&serde_json::to_string(request)?);
        self.requests += 1;
        let received = receive(&mut self.testbed, limit, self.deadline)?;
        let reply = match &received {
            Ok(line) if line == REPLIED => Reply::from_bytes(&self.testbed.message()?)
                .ok_or_else(|| "the agent's reply is damaged".into()),
            Ok(line) => Err(format!("the agent has died: {line:.200}")),
            Err(silence) => Err(describe(silence, limit)?),
        };
        let log = self.testbed.take_log();
        let lines = Vec::from_iter(log.lines().map(split_level));
        let is_ignored = |text: &str| self.ignored_log.iter().any(|part| text.contains(part));
        let messages =
            lines.iter().enumerate().map(|(at, &(level, text))| match lines.get(at + 1) {
                // Some drivers print a prefix, and then the message.
                Some((_, rest)) if text.trim_end().ends_with(':') => {
                    (level, format!("{} {rest}", text.trim_end()))
                }
                _ => (level, text.to_owned()),
            });
        let messages = Vec::from_iter(messages.filter(|(_, text)| !is_ignored(text)));
        let shows_stall = |text: &str| SIGNS_OF_A_STALL.iter().any(|sign| text.contains(sign));
        let has_timed_out = received == Err(NoReply::TimedOut)
            || reply.as_ref().is_ok_and(|reply| reply.program.has_timed_out())
            || messages.iter().any(|(_, text)| shows_stall(text));
        let reply = messages
            .iter()
            .find_map(|(_, text)| complaint(text))
            .map_or(reply, |line| Err(line.into()));
        let error =
            messages.into_iter().find(|(level, _)| level.is_some_and(|level| level <= ERROR_LEVEL));
        let logged_error = error.map(|(_, text)| text);
        Ok(Answer { reply, log: without_levels(&log), logged_error, has_timed_out })
    }
}

impl Answer {
    pub(crate) fn leaves_guest_usable(&self) -> bool {
        !self.has_timed_out && self.reply.as_ref().is_ok_and(|reply| !reply.is_spoilt)
    }
}
