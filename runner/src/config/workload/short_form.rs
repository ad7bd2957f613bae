//! `sweep job.fio`: the workload is the file, with `--set workload.KEY` for all of its jobs and
//! `--set job.NAME.KEY` for one.

use anyhow::{Context, Result, ensure};
use pmbench_config::values::suggest;
use pmbench_fio::{Script, Setting};

use super::axis::{self, Axis};
use super::{Workload, forces_fio, options, pattern};
use crate::config::{Case, Work};
use crate::jobfile::{Jobs, MAX_VARIANTS};
use crate::load::Load;

/// Whether a `--set` is for the job file.
pub(in crate::config) fn takes(argument: &str) -> bool {
    ["workload.", "job."].iter().any(|table| argument.trim().starts_with(table))
}

#[derive(Default)]
struct Overrides {
    for_all: Vec<Axis>,
    /// With the name of the job.
    for_one: Vec<(String, Setting)>,
    why_fio: Option<String>,
}

pub(in crate::config) fn of_job_file(
    script: &Script,
    arguments: &[String],
    quick: bool,
) -> Result<Workload> {
    let mut overrides = Overrides::default();
    let path = |argument: &str| argument.split('=').next().unwrap_or_default().trim().to_owned();
    for (at, argument) in arguments.iter().enumerate().filter(|(_, argument)| takes(argument)) {
        if arguments[at + 1..].iter().all(|later| path(later) != path(argument)) {
            overrides.add(script, argument)?;
        }
    }
    let Overrides { for_all: axes, for_one, why_fio } = overrides;

    // Scripts find the runs of a swept option by the target's name, so that has the value too.
    let is_in_name = |axis: &Axis| !Load::is_key(&axis.key);
    let mut cases = Vec::new();
    for choice in axis::choices(&axes, MAX_VARIANTS)? {
        let mut script = script.clone();
        script.set_for_all_jobs(&options::settings(&choice)?);
        for (name, setting) in &for_one {
            let sections = script.sections.iter_mut().filter(|section| section.name == *name);
            sections.for_each(|section| section.settings.push(setting.clone()));
        }
        cases.push(Case {
            work: Work::Jobs(Jobs::in_place(script, &choice.label(is_in_name), quick)?),
            numa: choice.value_of("numa").map(pattern::numa).transpose()?,
            label: choice.label(|axis| !is_in_name(axis)),
            parameters: choice.parameters(),
        });
    }
    let mut workload = Workload { why_fio, ..Workload::new(cases, &axes) };
    let with_column = axes.iter().filter(|axis| axis.column.is_some());
    for (parameter, axis) in workload.parameters.iter_mut().zip(with_column) {
        parameter.is_in_target_name = is_in_name(axis);
    }
    Ok(workload)
}

impl Overrides {
    fn add(&mut self, script: &Script, argument: &str) -> Result<()> {
        let origin = format!("--set {argument}");
        let (path, text) =
            argument.split_once('=').with_context(|| format!("{origin}: write KEY=VALUE"))?;
        let (path, text) = (path.trim(), text.trim());
        options::refuse_comment(text, &origin)?;
        if let Some(name_and_key) = path.strip_prefix("job.") {
            let (name, key) = name_and_key
                .rsplit_once('.')
                .with_context(|| format!("{origin}: write job.NAME.KEY=VALUE"))?;
            ensure_job_exists(script, name).context(origin.clone())?;
            self.for_one.push((name.into(), Setting::new(key, Some(text), &origin)?));
            return Ok(());
        }

        let key = path.trim_start_matches("workload.").trim_start_matches("fio.");
        if key == "driver" {
            let is_forced = forces_fio(text).context(origin.clone())?;
            self.why_fio = is_forced.then_some(origin);
            return Ok(());
        }
        let items = text.trim_matches(['[', ']']).split(',');
        let values = Vec::from_iter(items.map(|item| item.trim().trim_matches(['"', '\'']).into()));
        let mut axis = options::axis(key, values, &origin)?;
        if key == "numa" {
            for value in &axis.values {
                pattern::numa(value).context(origin.clone())?;
            }
        }
        if !axis.is_swept() {
            axis.column = None;
        }
        self.for_all.push(axis);
        Ok(())
    }
}

fn ensure_job_exists(script: &Script, name: &str) -> Result<()> {
    let jobs = script.sections.iter().filter(|section| !section.is_global());
    let names = Vec::from_iter(jobs.map(|section| section.name.as_str()));
    ensure!(names.contains(&name), "no job is named {name:?}; {}", suggest(name, &names));
    Ok(())
}
