//! A running guest, and the talk with its agent.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use pmbench_agent::{COMMANDS, Reply, Request, SETUP_FILE, Setup};
use pmbench_schema::units::format_duration;
use pmbench_vm::{Blueprint, Media, Module, Silence, Testbed, complaint};
use xxhash_rust::xxh3::Xxh3Default;

use crate::config::Config;

const AGENT: &[u8] = include_bytes!(env!("PMBENCH_AGENT"));
const PLUGIN: &[u8] = include_bytes!(env!("PMBENCH_PLUGIN"));
const ERROR_LEVEL: u8 = 3;
const BOOT_LIMIT: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Tracing,
    Recovering,
}

/// Boots guests of one role.
pub(crate) struct Factory {
    blueprint: Blueprint,
    plugin_options: &'static str,
    ignored_log: Vec<String>,
}

pub(crate) struct Guest {
    pub(crate) testbed: Testbed,
    ignored_log: Vec<String>,
}

pub(crate) struct Answer {
    /// Else how the guest crashed or hung.
    pub(crate) reply: Result<Reply, String>,
    /// What the kernel has logged meanwhile.
    pub(crate) log: String,
    /// Its first message at the level of an error or above.
    pub(crate) logged_error: Option<String>,
}

impl Factory {
    /// Relative paths of the config start at `folder`.
    pub(crate) fn new(config: &Config, folder: &Path, role: Role) -> Result<Self> {
        let Config { fs, sizes, .. } = config;
        let mut guest = config.software.guest(folder)?;
        guest.memory_bytes = config.ram_bytes;
        if let Some(driver) = &fs.driver {
            guest.add_file_system(driver);
        }
        let devices = [("/dev/pmem0", sizes.pm), ("/dev/nvme0n1", sizes.disk)];
        let setup = Setup {
            format: fs.format.clone(),
            mount: fs.mount.clone(),
            unmount: fs.unmount.clone(),
            fsck: fs.fsck.clone(),
            needs_sync: fs.needs_sync,
            devices: devices
                .iter()
                .filter(|device| device.1 > 0)
                .map(|device| device.0.into())
                .collect(),
            capacity_bytes: sizes.pm + sizes.disk,
            traces_tests: role == Role::Tracing,
        };
        guest.files.push((SETUP_FILE.into(), serde_json::to_vec(&setup)?));
        guest.embedded_programs.push(("pmbench-agent".into(), AGENT));
        let links =
            String::from_iter(COMMANDS.map(|name| format!("ln -s pmbench-agent /sbin/{name}\n")));
        guest.script = links + "exec pmbench-agent </dev/ttyS1\n";
        let plugin_options = match role {
            Role::Tracing if config.traces_reads => "stores=on,reads=all",
            Role::Tracing => "stores=on,reads=off",
            Role::Recovering if config.options.strategy.needs_reads() && sizes.pm > 0 => {
                "stores=off,reads=first"
            }
            Role::Recovering => "stores=off,reads=off",
        };
        let blueprint = Blueprint::new(
            guest,
            Media { pm: sizes.pm, disk: sizes.disk, sector: sizes.sector },
            PLUGIN,
        )?;
        Ok(Self { blueprint, plugin_options, ignored_log: fs.ignored_log.clone() })
    }

    pub(crate) fn boot(&self) -> Result<Guest> {
        let (mut testbed, mut said) = (self.blueprint.boot(self.plugin_options)?, Vec::new());
        let cause = loop {
            match testbed.receive(BOOT_LIMIT) {
                Ok(line) if line.starts_with('{') => {
                    log::info!("guest {} is up", testbed.id());
                    testbed.take_log();
                    return Ok(Guest { testbed, ignored_log: self.ignored_log.clone() });
                }
                Ok(line) if line.ends_with("\x04up") || line.is_empty() => {}
                Ok(line) if line.starts_with('\x04') => break said.join("; "),
                Ok(line) => said.push(line),
                Err(silence) => {
                    let (how, log) =
                        (describe(silence, BOOT_LIMIT)?, without_levels(&testbed.take_log()));
                    let last = complaint(&log).or(log.lines().next_back());
                    break format!(
                        "{how}: {}",
                        last.unwrap_or(
                            "its kernel needs an initramfs, devtmpfs and two serial ports"
                        )
                    );
                }
            }
        };
        bail!("the guest did not come up: {cause}")
    }
}

/// The modules that are given as files.
pub(crate) fn module_files(guest: &pmbench_vm::Guest) -> Vec<PathBuf> {
    let file = |module: &Module| match module {
        Module::Required(name, _) if name.contains(".ko") => Some(name.into()),
        _ => None,
    };
    guest.modules.iter().filter_map(file).collect()
}

/// It changes when one of the files is built anew.
pub(crate) fn code_digest<'a>(files: impl Iterator<Item = &'a PathBuf>) -> Result<String> {
    let mut hasher = Xxh3Default::new();
    for file in files {
        let remedy =
            || format!("cannot read {}; build it, or correct its path in [vm]", file.display());
        hasher.update(&std::fs::read(file).with_context(remedy)?);
    }
    Ok(format!("{:032x}", hasher.digest128()))
}

/// An error unless it is the guest's doing.
fn describe(silence: Silence, limit: Duration) -> Result<String> {
    match silence {
        Silence::Ended => Ok("the kernel has stopped".into()),
        Silence::TimedOut => Ok(format!("no answer within {}", format_duration(limit))),
        Silence::QemuFailed(cause) => Err(anyhow!("QEMU has failed: {cause}")),
        Silence::Stopped => Err(anyhow!("interrupted")),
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
        let reply = match self.testbed.receive(limit) {
            Ok(line) => {
                serde_json::from_str(&line).map_err(|_| format!("the agent has died: {line:.200}"))
            }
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
        let reply = messages
            .iter()
            .find_map(|(_, text)| complaint(text))
            .map_or(reply, |line| Err(line.into()));
        let error =
            messages.into_iter().find(|(level, _)| level.is_some_and(|level| level <= ERROR_LEVEL));
        Ok(Answer { reply, log: without_levels(&log), logged_error: error.map(|(_, text)| text) })
    }
}

impl Answer {
    pub(crate) fn leaves_guest_usable(&self) -> bool {
        self.reply.as_ref().is_ok_and(|reply| !reply.is_spoilt)
    }
}
