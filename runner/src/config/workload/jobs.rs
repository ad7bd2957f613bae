//! `workload.job`: job files that run on the config's targets.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pmbench_config::Section;
use pmbench_fio::Script;
use pmbench_schema::text::read_small_bytes;
use pmbench_schema::{ConfigSource, JobFileSource, Parameter};

use super::axis::{self, Axis, JOB_FILE_COLUMN};
use super::{KEYS, Workload, cell_value, options, pattern};
use crate::config::{Case, JOB_COLUMN, Work};
use crate::jobfile::{Jobs, MAX_VARIANTS};
use crate::load::Load;

/// The built-in keys, such as `numjobs`, apply to all jobs as the options in `fio_options` do.
pub(super) fn read(
    section: &Section,
    fio_options: Vec<Axis>,
    source: &mut ConfigSource,
    quick: bool,
) -> Result<Workload> {
    let files = section.list("job", cell_value)?.unwrap_or_default();
    let mut axes = Vec::new();
    for key in KEYS.1.iter().filter(|key| Load::is_key(key)) {
        if let Some(values) = section.list(key, cell_value)? {
            axes.push(options::axis(key, values, section.origin(key))?);
        }
    }
    axes.extend(fio_options);

    let mut cases = Vec::new();
    for file in &files {
        let script = script(file, section.origin("job"), source)?;
        for choice in axis::choices(&axes, MAX_VARIANTS / files.len())? {
            let mut script = script.clone();
            script.set_for_all_jobs(&options::settings(&choice)?);
            let numa = choice.value_of("numa").map(pattern::numa).transpose();
            let mut case = Case {
                work: Work::Jobs(Jobs::for_targets(script, quick)?),
                numa: numa.with_context(|| format!("{}: bad `numa`", section.origin("numa")))?,
                label: choice.label(|_| true),
                parameters: choice.parameters(),
            };
            if files.len() > 1 {
                case.label.insert_str(0, &format!(" {JOB_FILE_COLUMN}={file}"));
                case.parameters.insert(JOB_FILE_COLUMN.into(), file.clone());
            }
            cases.push(case);
        }
    }

    let mut workload = Workload::new(cases, &axes);
    let column = |name: &str, values| Parameter { name: name.into(), values, ..Default::default() };
    workload.parameters.insert(0, column(JOB_COLUMN, group_names(&workload.cases)));
    if files.len() > 1 {
        workload.parameters.insert(0, column(JOB_FILE_COLUMN, files));
    }
    Ok(workload)
}

/// A stored config has its job files with it, so that a later edit does not change what it meant.
fn script(file: &str, origin: &str, source: &mut ConfigSource) -> Result<Script> {
    if let Some(stored) = source.workload_job_files.iter().find(|stored| stored.file == file) {
        return Script::read(file.as_ref(), &stored.text);
    }
    let path = locate(file, source.file.as_ref());
    log::info!("reading the job file {}", path.display());
    let text =
        read_small_bytes(&path).and_then(|bytes| Script::decode(&bytes)).with_context(|| {
            format!("{origin}: cannot read the job file {file} (put it beside the config)")
        })?;
    let script = Script::read(&path, &text)?;
    source.workload_job_files.push(JobFileSource { file: file.into(), text: script.to_text() });
    Ok(script)
}

/// Beside the config, and else in the current folder.
fn locate(file: &str, config: &Path) -> PathBuf {
    let beside = config.with_file_name(file);
    if beside.exists() { beside } else { file.into() }
}

fn group_names(cases: &[Case]) -> Vec<String> {
    let mut names = Vec::new();
    for case in cases {
        let Work::Jobs(jobs) = &case.work else { continue };
        for group in jobs.groups.iter() {
            if !names.contains(&group.name) {
                names.push(group.name.clone());
            }
        }
    }
    names
}
