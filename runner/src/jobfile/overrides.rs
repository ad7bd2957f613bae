//! `--set workload.KEY` for all jobs, `--set job.NAME.KEY` for one, and `--quick`.

use anyhow::{Context, Result, ensure};
use pmbench_config::values::suggest;
use pmbench_fio::{Job, Script, Setting};
use pmbench_schema::units::{parse_duration, parse_size};

use super::LIMITS;
use crate::config::numa;
use crate::load::{Load, Numa, QUICK_RAMP, QUICK_RUNTIME};

const MAX_VARIANTS: usize = 1024;

/// One value for each `--set`.
#[derive(Clone, Default)]
pub(super) struct Choice {
    /// With the name of the job that it is for, unless it is for all.
    settings: Vec<(Option<String>, Setting)>,
    pub(super) numa: Option<Numa>,
    /// The swept settings that are columns of the results.
    pub(super) label: String,
    /// The others, which only the target's name can tell apart.
    pub(super) suffix: String,
}

pub(crate) fn takes(argument: &str) -> bool {
    ["workload.", "job."].iter().any(|table| argument.trim().starts_with(table))
}

pub(super) fn choices(script: &Script, arguments: &[String]) -> Result<Vec<Choice>> {
    let mut choices = vec![Choice::default()];
    let path = |argument: &str| argument.split('=').next().unwrap_or_default().trim().to_owned();
    for (at, argument) in arguments.iter().enumerate().filter(|(_, argument)| takes(argument)) {
        if arguments[at + 1..].iter().all(|later| path(later) != path(argument)) {
            choices = multiply(choices, script, argument)?;
        }
    }
    Ok(choices)
}

fn multiply(choices: Vec<Choice>, script: &Script, argument: &str) -> Result<Vec<Choice>> {
    let origin = format!("--set {argument}");
    let (path, text) =
        argument.split_once('=').with_context(|| format!("{origin}: write KEY=VALUE"))?;
    ensure!(
        !text.contains([';', '#', '\n']),
        "{origin}: in a job file, `;` and `#` would start a comment; remove them"
    );
    let (job, key, values) = match path.trim().strip_prefix("job.") {
        Some(rest) => {
            let (name, key) = rest
                .rsplit_once('.')
                .with_context(|| format!("{origin}: write job.NAME.KEY=VALUE"))?;
            let jobs = script.sections.iter().filter(|section| !section.is_global());
            let names: Vec<_> = jobs.map(|section| section.name.as_str()).collect();
            ensure!(
                names.contains(&name),
                "{origin}: no job is named {name:?}; {}",
                suggest(name, &names)
            );
            (Some(name.to_owned()), key, vec![text.trim()])
        }
        None => {
            let items = text
                .trim()
                .trim_matches(['[', ']'])
                .split(',')
                .map(|item| item.trim().trim_matches(['"', '\'']));
            (None, path.trim().trim_start_matches("workload."), items.collect())
        }
    };
    let swept = values.len() > 1;
    ensure!(
        !swept || !["stonewall", "wait_for_previous", "name"].contains(&key),
        "{origin}: `{key}` cannot be swept"
    );
    ensure!(
        choices.len() * values.len() <= MAX_VARIANTS,
        "{origin}: the lists give over {MAX_VARIANTS} variants, which is the limit"
    );

    let mut multiplied = Vec::new();
    for (choice, value) in
        choices.iter().flat_map(|choice| values.iter().map(move |value| (choice, value)))
    {
        let choice = multiplied.push_mut(choice.clone());
        if swept {
            let is_column = Load::DEFAULT.settings().iter().any(|(column, _)| *column == key);
            *(if is_column { &mut choice.label } else { &mut choice.suffix }) +=
                &format!(" {key}={value}");
        }
        match (&job, key) {
            (None, "numa") => choice.numa = Some(numa(value).context(origin.clone())?),
            (None, _) => choice
                .settings
                .push((None, Setting::new(key, Some(&in_fios_words(key, value)), &origin)?)),
            (Some(_), _) => {
                choice.settings.push((job.clone(), Setting::new(key, Some(value), &origin)?))
            }
        }
    }
    Ok(multiplied)
}

/// `workload.size=1MiB` means what it does in a config, which is not what it does to fio.
fn in_fios_words(key: &str, value: &str) -> String {
    let translated = match (key, value) {
        ("bs" | "size" | "io_size" | "offset", _) => {
            parse_size(value).ok().map(|bytes| bytes.to_string())
        }
        ("runtime" | "ramp_time", _) => {
            parse_duration(value).ok().map(|time| format!("{}us", time.as_micros()))
        }
        (_, "true") => Some("1".into()),
        (_, "false") => Some("0".into()),
        _ => None,
    };
    translated.unwrap_or_else(|| value.into())
}

impl Choice {
    /// What is set for one job wins over what is set for all.
    pub(super) fn apply(&self, script: &Script) -> Script {
        let mut script = script.clone();
        for section in script.sections.iter_mut().filter(|section| !section.is_global()) {
            for wanted in [None, Some(section.name.clone())] {
                let own = self.settings.iter().filter(|(job, _)| *job == wanted);
                section.settings.extend(own.map(|(_, setting)| setting.clone()));
            }
        }
        script
    }
}

pub(super) fn shorten(script: &mut Script) -> Result<()> {
    for job in Job::all(script, &LIMITS)? {
        let runtime = job.runtime.map_or(QUICK_RUNTIME, |runtime| runtime.min(QUICK_RUNTIME));
        for (key, time) in [("runtime", runtime), ("ramp_time", job.ramp_time.min(QUICK_RAMP))] {
            let setting = Setting::new(key, Some(&format!("{}us", time.as_micros())), "--quick")?;
            script.sections[job.section].settings.push(setting);
        }
    }
    Ok(())
}
