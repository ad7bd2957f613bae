//! `sweep --vm`. The guest runs this very binary on emulations of the config's
//! devices, and sends its result folder over a serial port as it grows.

mod equipment;
mod host_files;
mod mirror;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use equipment::GuestSetup;
pub use mirror::Mirror;
use mirror::{Message, Receiver};
use pmbench_host::interrupt;
use pmbench_schema::ConfigSource;
use pmbench_schema::file::read_plain;
use pmbench_schema::replace_file;
use pmbench_schema::units::format_duration;
use pmbench_vm::Listener;
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::{Ending, Options};

pub use equipment::MODULE_SOURCES;

/// The hidden command under which the binary must carry out [`Request::read`].
pub const GUEST_COMMAND: &str = "__guest";
const REQUEST_FILE: &str = "/request.json";
const GUEST_FOLDER: &str = "/guest-results";
const LOG_FILE: &str = "guest.log";
/// The guest keeps its results in memory.
const MAX_RESUMED_BYTES: u64 = 1 << 30;
/// The guest gives a sign of life every minute, except while it formats.
const SILENCE_LIMIT: Duration = Duration::from_secs(900);

/// What the host asks of the guest.
#[derive(Serialize, Deserialize)]
pub struct Request {
    source: ConfigSource,
    quick: bool,
    resume: bool,
    extend: bool,
    retry_failed: bool,
    qemu: String,
    shard: Option<pmbench_schema::Shard>,
    devices: Vec<PathBuf>,
    pub dry_run: bool,
    pub strict: bool,
}

impl Request {
    pub fn read() -> Result<(Self, Config, Options)> {
        let request =
            std::fs::read(REQUEST_FILE).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let request: Self = request.context("this command is for pmbench's own use")?;
        let options = Options {
            out: Some(GUEST_FOLDER.into()),
            resume: request.resume,
            extend: request.extend,
            retry_failed: request.retry_failed,
            dry_run: request.dry_run,
            format_devices: request.devices.clone(),
            rehearsal_qemu: Some(request.qemu.clone()),
            shard: request.shard,
        };
        let config = Config::parse(request.source.clone(), request.quick)?;
        Ok((request, config, options))
    }
}

/// What a guest tells its user.
pub enum GuestMessage<'a> {
    Result(&'a str),
    Status(&'a str),
    Warning(&'a str),
}

/// A guest that is ready to boot.
pub struct Rehearsal {
    equipment: GuestSetup,
    receiver: Receiver,
}

impl Rehearsal {
    /// `options.format_devices` is not needed, and not used: the guest has no device of the host.
    pub fn plan(config: &Config, options: &Options, strict: bool) -> Result<Self> {
        ensure!(
            config.source.job_file.is_none(),
            "`--vm` rehearses a TOML config, since a job file names files of this machine; write one with `job` in [workload], and a [[target]]"
        );
        interrupt::catch()?;
        let (folder, held) = options.folder(&config.name)?;
        let mut equipment = GuestSetup::new(&config.matrix, &config.vm)?;
        let guest = &mut equipment.guest;
        for name in mirror::files().filter(|_| options.resume) {
            let path = folder.join(name);
            if path.exists() {
                let contents = read_plain(&path, MAX_RESUMED_BYTES)
                    .with_context(|| format!("cannot hand {} to the guest", path.display()))?;
                guest.files.push((format!("{GUEST_FOLDER}/{name}"), contents));
            }
        }
        let request = Request {
            source: config.source.clone(),
            quick: config.quick,
            resume: options.resume,
            extend: options.extend,
            retry_failed: options.retry_failed,
            qemu: pmbench_vm::qemu_version()?,
            shard: options.shard,
            devices: guest.devices.iter().map(|device| device.path.clone()).collect(),
            dry_run: options.dry_run,
            strict,
        };
        guest.files.push((REQUEST_FILE.into(), serde_json::to_vec(&request)?));
        guest.programs.push((
            "pmbench".into(),
            std::env::current_exe().context("cannot find pmbench's own file")?,
        ));
        let verbosity = match log::max_level() {
            log::LevelFilter::Info => " -v",
            log::LevelFilter::Debug => " -vv",
            _ => "",
        };
        guest.script = format!("pmbench {GUEST_COMMAND}{verbosity}");
        Ok(Self { equipment, receiver: Receiver::new(folder, held) })
    }

    pub fn folder(&self) -> &Path {
        self.receiver.folder()
    }

    /// The guest and its devices, a line each.
    pub fn description(&self) -> &[String] {
        &self.equipment.description
    }

    /// Whether the guest got as far as its result folder.
    pub fn has_results(&self) -> bool {
        self.receiver.has_started()
    }

    /// The guest has given the reason for an error that it could.
    pub fn run(&mut self, say: &mut dyn FnMut(GuestMessage)) -> Result<Ending> {
        let ended = self.equipment.guest.run(&mut Relay { receiver: &mut self.receiver, say })?;
        if self.has_results() {
            replace_file(&self.folder().join(LOG_FILE), ended.console.as_bytes())?;
        }
        if let Some(signal) = interrupt::signal() {
            return Ok(Ending::Interrupted { signal });
        }
        if let (Ok(_), Some(complaint)) = (&ended.status, ended.complaint()) {
            say(GuestMessage::Warning(&format!(
                "the guest's kernel complained, and {LOG_FILE} has more: {complaint}"
            )));
        }
        ensure!(ended.status? == 0, "the sweep in the guest stopped; the reason is above");
        Ok(Ending::Complete)
    }
}

struct Relay<'a> {
    receiver: &'a mut Receiver,
    say: &'a mut dyn FnMut(GuestMessage),
}

impl Listener for Relay<'_> {
    fn line(&mut self, line: &str) -> Result<()> {
        match Message::parse(line)? {
            None => (self.say)(GuestMessage::Status(
                &line.replace(GUEST_FOLDER, &self.receiver.folder().to_string_lossy()),
            )),
            Some(Message::Result(text)) => (self.say)(GuestMessage::Result(&text)),
            Some(Message::Patch(patch)) => self.receiver.apply(&patch)?,
            Some(Message::Alive) => {}
        }
        interrupt::check()
    }

    fn gave_up_kvm(&mut self) {
        (self.say)(GuestMessage::Status(
            "  note: KVM did not get the guest up; `accelerator = \"tcg\"` in [vm] saves the attempt",
        ));
    }

    fn silence(&mut self, so_far: Duration) -> Result<()> {
        ensure!(
            so_far < SILENCE_LIMIT,
            "the guest has hung for {}",
            format_duration(SILENCE_LIMIT)
        );
        interrupt::check()
    }
}
