//! Joins the result folders of shards and of hosts. Each host's runs stay a folder of their own.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pmbench_schema::text::{count, file_name};
use pmbench_schema::{
    HOSTS_FOLDER, MANIFEST_FILE, Machine, Manifest, Parameter, RUNS_FILE, Results, Run, read_rows,
    read_runs, replace_file, replace_with,
};
use pmbench_store::{Kind, Stored, check_alike, check_shards, mismatch, write_json};

use crate::config::Config;
use crate::results::{Table, runs_as_text};

const REMEDY: &str = "restore it, or draw the folders together by `pmbench report`";

type Part = Stored<Manifest>;

/// How many runs a folder has so far, and whether that is all.
pub fn standing(folder: &Path) -> (usize, bool) {
    let runs = read_rows::<Run>(&folder.join(RUNS_FILE)).map_or(0, |runs| runs.len());
    (runs, Part::read(folder, Kind::Sweep).is_ok_and(|part| part.manifest.finished.is_some()))
}

/// Writes nothing unless all fit together.
pub fn merge(folders: &[PathBuf], out: &Path) -> Result<()> {
    let mut parts = Vec::new();
    folders.iter().try_for_each(|folder| open(folder, &mut parts))?;
    parts.sort_by_key(|part| part.manifest.shard);
    let first = parts.first().context("name the result folders to merge")?;
    let mut hosts = BTreeMap::<_, Vec<_>>::new();
    for part in &parts {
        hosts.entry(&part.manifest.machine.host).or_default().push(part);
    }
    // Either each host has run all of it, or they have shared it.
    let all = Vec::from_iter(&parts);
    let is_shared = parts.iter().any(|part| part.manifest.shard.is_some())
        && hosts.values().any(|parts| check_shards(parts).is_err());
    let sets = if is_shared { vec![&all] } else { hosts.values().collect() };
    for set in sets {
        check_alike(set, config_differences)?;
        check_shards(set)?;
    }
    hosts.values().try_for_each(|parts| {
        parts[1..].iter().try_for_each(|part| check_is_one_machine(parts[0], part))
    })?;

    if hosts.len() == 1 {
        return join(&all, out, None);
    }
    let mut names = Vec::<String>::new();
    for (host, parts) in &hosts {
        let stem = file_name(host);
        let name = [stem.clone()]
            .into_iter()
            .chain((2..).map(|n| format!("{stem}-{n}")))
            .find(|name| !names.contains(name));
        names.extend(name);
        join(parts, &out.join(HOSTS_FOLDER).join(&names[names.len() - 1]), None)?;
    }
    let config =
        if is_shared || parts.iter().all(|part| part.manifest.config == first.manifest.config) {
            first.manifest.config.clone()
        } else {
            Default::default()
        };
    join(&all, out, Some((names, config)))
}

fn open(folder: &Path, parts: &mut Vec<Part>) -> Result<()> {
    let part = Part::read(folder, Kind::Sweep)?;
    let (manifest, shown) = (&part.manifest, folder.display());
    if !manifest.hosts.is_empty() {
        return manifest.host_folders(folder).try_for_each(|folder| open(&folder, parts));
    }
    let shard = manifest.shard.map(|shard| format!(" (shard {shard})")).unwrap_or_default();
    ensure!(
        manifest.finished.is_some(),
        "{shown}{shard} is not finished; finish it with `--resume`"
    );
    let Results { remarks, runs, .. } = Results::read(folder, manifest.clone())?;
    let missing_runs = (manifest.expected_runs.unwrap_or(0) as usize).saturating_sub(runs.len());
    ensure!(
        missing_runs == 0,
        "{shown}{shard} lacks {}; restore its {RUNS_FILE}, or finish it with `--resume`",
        count(missing_runs, "run")
    );
    ensure!(remarks.is_empty(), "cannot merge {shown}: {}", remarks.join("; "));
    for table in Table::all(&manifest.parameters)? {
        table.open(folder, REMEDY)?;
    }
    parts.push(part);
    Ok(())
}

/// The configs that were extended count too, since they decide the runs' numbers.
fn config_differences(one: &Part, other: &Part) -> Result<Vec<String>> {
    let [ours, theirs] = [one, other].map(|Stored { path, manifest, .. }| {
        Config::all_of(manifest).with_context(|| format!("the config stored in {}", path.display()))
    });
    let ((our_earlier, ours), (their_earlier, theirs)) = (ours?, theirs?);
    let keys = ours.differences(&theirs)?;
    if !keys.is_empty() {
        return Ok(vec![format!("their config ({})", keys.join(", "))]);
    }
    let mut has_same_history = our_earlier.len() == their_earlier.len();
    for (ours, theirs) in our_earlier.iter().zip(&their_earlier) {
        has_same_history &= ours.differences(theirs)?.is_empty();
    }
    let objection = "the steps in which `--extend` has led to their config";
    Ok(Vec::from_iter((!has_same_history).then(|| objection.into())))
}

/// Their runs will be shown as one host's.
fn check_is_one_machine(one: &Part, other: &Part) -> Result<()> {
    // The memory changes by some pages from boot to boot.
    let [a, b] =
        [one, other].map(|part| Machine { memory_bytes: 0, ..part.manifest.machine.clone() });
    let changed = one.manifest.targets.iter().find(|it| {
        other
            .manifest
            .targets
            .iter()
            .any(|its| its.name == it.name && its.description != it.description)
    });
    let what = match changed {
        _ if a != b => format!("the kernel, CPUs or governor of {}", a.host),
        Some(target) => format!("what the target {} is", target.name),
        None if one.manifest.energy_domain != other.manifest.energy_domain => {
            "their energy domain".into()
        }
        None => return Ok(()),
    };
    Err(mismatch(one, other, &what))
}

/// Hosts that have each run a whole sweep may have swept different things.
fn all_parameters(parts: &[&Part]) -> Vec<Parameter> {
    let mut all: Vec<Parameter> = Vec::new();
    for parameter in parts.iter().flat_map(|part| &part.manifest.parameters) {
        let Some(known) = all.iter_mut().find(|known| known.name == parameter.name) else {
            all.push(parameter.clone());
            continue;
        };
        for value in &parameter.values {
            if !known.values.contains(value) {
                known.values.push(value.clone());
            }
        }
    }
    all
}

/// With `hosts`, only the runs are joined, for scripts.
fn join(
    parts: &[&Part],
    out: &Path,
    hosts: Option<(Vec<String>, pmbench_schema::ConfigSource)>,
) -> Result<()> {
    fs::create_dir_all(out)
        .with_context(|| format!("cannot create {}; choose another `--out`", out.display()))?;
    let parameters = all_parameters(parts);
    let [details @ .., runs_table] = &Table::all(&parameters)?;
    for table in details.iter().filter(|_| hosts.is_none()) {
        let files = parts.iter().map(|part| table.open(&part.path, REMEDY));
        let files: Vec<_> = files.collect::<Result<_>>()?;
        replace_with(&out.join(table.name), |to| {
            to.write_all(table.header_line().as_bytes())?;
            files.into_iter().try_for_each(|lines| lines.copy(to, &|run, _| Some(run)).map(drop))
        })?;
    }
    let mut text = runs_table.header_line().into_bytes();
    for part in parts {
        let runs = read_runs(&part.path.join(RUNS_FILE), &part.manifest.parameters)?;
        text.extend(runs_as_text(&runs, &parameters)?);
    }
    replace_file(&out.join(RUNS_FILE), &text)?;

    let mut manifest = Manifest { shard: None, parameters, ..parts[0].manifest.clone() };
    for Stored { manifest: other, .. } in &parts[1..] {
        manifest.started = manifest.started.min(other.started.clone());
        manifest.finished = manifest.finished.max(other.finished.clone());
        manifest.expected_runs =
            manifest.expected_runs.zip(other.expected_runs).map(|(ours, its)| ours + its);
        manifest.baselines.extend_from_slice(&other.baselines);
        let targets = Vec::from_iter(
            other
                .targets
                .iter()
                .filter(|it| manifest.targets.iter().all(|known| known.name != it.name))
                .cloned(),
        );
        let skipped = Vec::from_iter(
            other
                .skipped
                .iter()
                .filter(|it| manifest.skipped.iter().all(|known| known.name != it.name))
                .cloned(),
        );
        manifest.targets.extend(targets);
        manifest.skipped.extend(skipped);
    }
    if let Some((hosts, config)) = hosts {
        manifest = Manifest {
            hosts,
            config,
            machine: Machine::default(),
            baselines: Vec::new(),
            ..manifest
        };
    }
    write_json(&out.join(MANIFEST_FILE), &manifest)
}
