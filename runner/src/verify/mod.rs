//! `doctor --verify`: holds this machine's sensors and devices against loads that are known.

mod agreement;
mod bytes;
mod known_runs;
mod observer;
mod part;
mod placement;
mod record;
mod response;
mod sensor_parts;
mod steps;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use pmbench_host::interrupt;

use crate::config::{Config, Target};
use crate::host::Host;
use crate::sensors::Sensors;
pub use part::{Part, Verdict};
use steps::Recording;

pub struct Verifier {
    config: Config,
    targets: Vec<Target>,
    host: Host,
    sensors: Sensors,
    expendable: Vec<PathBuf>,
}

pub struct Verification {
    pub parts: Vec<Part>,
    recording: Recording,
    config: Config,
    host: Host,
}

impl Verifier {
    /// Opens the sensors of `config`, which may have no target, and RAPL. `expendable` are the
    /// devices that `--format-device` names.
    pub fn open(
        config: Option<&Path>,
        overrides: &[String],
        expendable: &[PathBuf],
    ) -> Result<Self> {
        let (config, targets) = Config::for_verifying(config, overrides, expendable)?;
        interrupt::catch()?;
        let sensors = Sensors::open(&config, None)?;
        Ok(Self { config, targets, host: Host::detect(), sensors, expendable: expendable.into() })
    }

    /// The stepped load lasts for `time`. `announce` is told what begins.
    pub fn run(mut self, time: Duration, announce: &mut dyn FnMut(&str)) -> Result<Verification> {
        let recording = steps::record(&mut self.sensors, time, announce)?;
        let mut parts = sensor_parts::judge(&recording, &self.config, &self.sensors);
        let scratch = tempfile::tempdir().context("cannot make a temporary folder; set TMPDIR")?;
        let bench = known_runs::KnownRunContext {
            host: &self.host,
            sensors: &mut self.sensors,
            expendable: &self.expendable,
            scratch: scratch.path(),
        };
        parts.extend(bench.run(&self.targets, announce)?);
        Ok(Verification { parts, recording, config: self.config, host: self.host })
    }
}
