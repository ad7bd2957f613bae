//! `workload.command`: a shell command, with the parameters that fill its placeholders.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use pmbench_config::Section;
use pmbench_config::values::{duration, number, size, text};

use super::axis::{self, Axis, Choice};
use super::{Workload, cell_value, pattern};
use crate::command::{FOLDER_PLACEHOLDER, operations_pattern};
use crate::config::{Bytes, Case, Command, DAY, Line, MAX_RUNS, Operations, Scripts, Work};
use crate::template;

/// The keys in which a parameter may stand.
const TEMPLATE_KEYS: [&str; 5] = ["setup", "command", "teardown", "operations", "bytes"];
/// Linux passes at most 128 KiB as one argument.
const MAX_SCRIPT_BYTES: usize = 64 << 10;

pub(super) fn read(section: &Section) -> Result<Workload> {
    let axes = parameters(section)?;
    let mut names = vec![FOLDER_PLACEHOLDER];
    names.extend(axes.iter().map(|axis| axis.key.as_str()));
    let script = |value: &str| {
        ensure!(value.len() <= MAX_SCRIPT_BYTES, "the limit is 64 KiB; move it into a file");
        template::check(value, &names)
            .map_err(|error| anyhow!("{error}; [workload.parameters] adds more"))?;
        text(value)
    };
    let scripts = Scripts {
        setup: section.get("setup", script)?,
        command: section.require("command", script)?,
        teardown: section.get("teardown", script)?,
        timeout: section.get("timeout", duration(Duration::from_millis(10)..=DAY * 90))?,
        values: Vec::new(),
        fixed_columns: Vec::new(),
    };
    let used = used_placeholders(section, script)?;
    ensure_all_are_used(&axes, &used)?;

    let placements = section.list("numa", |value| pattern::numa(value).map(Some))?;
    let placements = placements.unwrap_or(vec![None]);
    let mut cases = Vec::new();
    for choice in axis::choices(&axes, MAX_RUNS / placements.len())? {
        let command = command_for(section, &scripts, &choice)?;
        for &numa in &placements {
            let mut label = choice.label(|_| true);
            if let Some(numa) = numa.filter(|_| placements.len() > 1) {
                label += &format!(" numa={numa}");
            }
            let (work, parameters) = (Work::Command(command.clone()), choice.parameters());
            cases.push(Case { work, numa, label, parameters });
        }
    }
    let mut workload = Workload::new(cases, &axes);
    if !used.iter().any(|name| name == FOLDER_PLACEHOLDER) {
        let origin = section.origin("command");
        let note =
            format!("{origin}: no command has {{dir}}, so nothing sends its I/O to the target");
        workload.notes.push(note);
    }
    Ok(workload)
}

fn parameters(section: &Section) -> Result<Vec<Axis>> {
    let mut axes = Vec::new();
    for list in section.lists("parameters", cell_value)? {
        let (name, origin) = (list.key, list.origin);
        ensure!(
            name.is_ascii() && name.len() <= 64 && template::is_name(name),
            "{origin}: {name:?} cannot be a placeholder; use up to 64 letters, digits and `_`"
        );
        ensure!(
            name != FOLDER_PLACEHOLDER,
            "{origin}: {{{name}}} is the folder on the target; rename this parameter"
        );
        ensure!(name != "numa", "{origin}: `numa` belongs in [workload], which places the command");
        axes.push(Axis::new(name, list.values, origin, "parameter"));
    }
    Ok(axes)
}

fn used_placeholders(
    section: &Section,
    script: impl Fn(&str) -> Result<String>,
) -> Result<Vec<String>> {
    let mut used = Vec::new();
    for key in TEMPLATE_KEYS {
        let template = section.get(key, &script)?.unwrap_or_default();
        used.extend(template::placeholders(&template).map(String::from));
    }
    Ok(used)
}

/// Otherwise the same command would be measured under several names.
fn ensure_all_are_used(axes: &[Axis], used: &[String]) -> Result<()> {
    for Axis { key, origin, .. } in axes.iter().filter(|axis| axis.is_swept()) {
        ensure!(
            used.contains(key),
            "{origin}: no command has {{{key}}}, so all its values would measure the same; \
             put it into one (without a `$` before it), or remove the parameter"
        );
    }
    Ok(())
}

fn command_for(section: &Section, scripts: &Scripts, choice: &Choice) -> Result<Command> {
    let mut scripts = scripts.clone();
    for (axis, value) in &choice.0 {
        let pair = (axis.key.clone(), (*value).to_owned());
        scripts.fixed_columns.extend(axis.column.is_none().then(|| pair.clone()));
        scripts.values.push(pair);
    }
    scripts.values.sort();

    let filled = |value: &str| template::fill(value, &scripts.values);
    let count = section.get("operations", |value| number(1..=u64::MAX)(&filled(value)?))?;
    let pattern = section.get("operations_from", |value| {
        operations_pattern(value)?;
        Ok(value.to_owned())
    })?;
    ensure!(
        count.is_none() || pattern.is_none(),
        section.error("operations", "a workload has `operations` or `operations_from`, not both")
    );
    let operations = count.map(Operations::Given).or(pattern.map(Operations::From));
    let bytes = section.get("bytes", |value| bytes(&filled(value)?))?;
    // What a database writes for its operations is a cost, and not its work.
    let bytes = bytes.or(operations.is_none().then_some(Bytes::Found));
    Ok(Command { line: Line::Shell(scripts), bytes, operations })
}

fn bytes(text: &str) -> Result<Bytes> {
    match text {
        "auto" => Ok(Bytes::Found),
        "read" => Ok(Bytes::Read),
        "written" => Ok(Bytes::Written),
        "both" => Ok(Bytes::ReadAndWritten),
        _ => size(1..=u64::MAX)(text)
            .map(Bytes::Given)
            .context("give a size, or one of auto, read, written and both"),
    }
}
