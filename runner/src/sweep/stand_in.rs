//! Decides between a config's real experiment and its stand-in.

use std::path::PathBuf;

use anyhow::Result;
use pmbench_schema::Manifest;
use pmbench_store::{Kind, Stored, find_to_resume};

use super::Options;
use crate::config::{Config, Target};
use crate::matrix::{Drivers, Experiment};

/// What a config comes to on this machine.
pub struct Choice {
    /// The config itself, or its stand-in.
    pub config: Config,
    /// Why the sweep should not start, with the remedy.
    pub objection: Option<String>,
}

impl Choice {
    /// Looks, and changes nothing.
    pub fn new(config: Config, options: &Options, strict: bool) -> Result<Self> {
        // Each shard would decide for itself, and their results could not be merged.
        let wants_real_runs = strict || options.shard.is_some();
        let stand_in = if wants_real_runs { None } else { config.stand_in()? };
        let Some(mut stand_in) = stand_in else { return Ok(Self::of(config)) };
        if options.resume && !is_resumed(&stand_in, options) {
            return Ok(Self::of(config));
        }

        let is_worth_running = |(target, is_pm): (&Target, bool)| {
            // A target runs on a device only if the user has given that up for it.
            is_pm || !target.devices().is_empty()
        };
        if survey(&config, options, &options.format_devices)?.usable_targets().any(is_worth_running)
        {
            return Ok(Self::of(config));
        }

        // This survey is only asked what could run. It runs nothing.
        let all_devices = config.matrix.targets.iter().flat_map(Target::devices).cloned();
        let if_permitted = survey(&config, options, &Vec::from_iter(all_devices))?;
        let objection = ask_for_permission(&if_permitted);
        let missing = if_permitted.missing();
        let objection = objection.or_else(|| refuse_given_device(&missing, options));
        if objection.is_some() {
            // A resume frees the devices that a killed sweep has left in use, and then looks again.
            return Ok(Self { config, objection: objection.filter(|_| !options.resume) });
        }

        let on_model = survey(&stand_in, options, &[])?;
        if on_model.usable_targets().next().is_none() {
            let reasons = on_model.missing().join("; ");
            let mut config = config;
            config.notes.push(format!("the stand-in cannot run this workload: {reasons}"));
            return Ok(Self::of(config));
        }
        if let Some(original) = &mut stand_in.stands_in_for {
            original.missing = missing;
        }
        Ok(Self::of(stand_in))
    }

    fn of(config: Config) -> Self {
        Self { config, objection: None }
    }
}

fn survey(config: &Config, options: &Options, expendable: &[PathBuf]) -> Result<Experiment> {
    let mut surroundings = options.surroundings();
    surroundings.expendable = expendable.into();
    Experiment::new(config, surroundings, Drivers::One)
}

/// Whether there is a folder of the stand-in for `--resume` to take up.
fn is_resumed(stand_in: &Config, options: &Options) -> bool {
    let folder = find_to_resume(Kind::Sweep, options.out.as_deref(), &stand_in.name);
    let stored = folder.and_then(|folder| Stored::<Manifest>::read(&folder, Kind::Sweep));
    stored.is_ok_and(|stored| stored.manifest.stands_in_for.is_some())
}

/// `None` unless a target on PM lacks nothing but `--format-device`.
fn ask_for_permission(if_permitted: &Experiment) -> Option<String> {
    let (mut names, mut arguments) = (Vec::new(), Vec::new());
    for (target, _) in if_permitted.usable_targets().filter(|&(_, is_pm)| is_pm) {
        if !names.contains(&target.name) {
            names.push(target.name.clone());
        }
        for device in target.devices() {
            let device = device.to_string_lossy();
            let argument = format!("--format-device {}", shlex::try_quote(&device).ok()?);
            if !arguments.contains(&argument) {
                arguments.push(argument);
            }
        }
    }
    (!names.is_empty()).then(|| {
        format!(
            "this machine has the PM for {}, and only your permission is missing; add `{}`, which \
             DESTROYS all data there",
            names.join(", "),
            arguments.join(" ")
        )
    })
}

/// Whoever gives up a device that is there wants it measured, and no model in its place.
fn refuse_given_device(missing: &[String], options: &Options) -> Option<String> {
    let given = options.format_devices.iter().find(|device| device.exists())?;
    let reasons = String::from_iter(missing.iter().map(|reason| format!("\n  {reason}")));
    Some(format!(
        "no target can run on {}; give it to one, as by `--set target.NAME.device=…`, or leave \
         `--format-device` out to run the stand-in. This is missing:{reasons}",
        given.display()
    ))
}
