//! What a report is made of: result folders, fio's JSON output, and recordings
//! of a Powenetics. Each path is recognized by its contents.

mod fio;
pub(crate) mod latency;
mod machine;
mod missing;
mod powenetics;
pub(crate) mod profile;
pub(crate) mod samples;
mod series;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pmbench_schema::{
    ConfigSource, MANIFEST_FILE, Manifest, Original, RUNS_FILE, Results, Skipped,
};
use pmbench_store::{Kind, Stored, read_sweep};
pub(crate) use powenetics::Recording;
pub(crate) use series::Series;

/// Runs from one machine and one config. Runs of two sources are never averaged.
pub(crate) struct Source {
    /// Tells it from the other sources.
    pub(crate) label: String,
    /// `None` for fio's output, which says nothing of its machine either.
    pub(crate) folder: Option<PathBuf>,
    pub(crate) results: Results,
    /// Those of fio's output, by run. A folder has them in a file.
    pub(crate) imported_histograms: HashMap<u32, latency::Histogram>,
}

impl Source {
    pub(crate) fn stands_in_for(&self) -> Option<&Original> {
        self.results.manifest.stands_in_for.as_ref()
    }
}

#[derive(Default)]
pub struct Inputs {
    pub(crate) sources: Vec<Source>,
    pub(crate) recordings: Vec<Recording>,
    /// If the sources are the hosts of one folder.
    pub(crate) merged_config: Option<ConfigSource>,
}

impl Inputs {
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        Self::read_labelled(paths, labels(paths))
    }

    /// The first source is `baseline` alone, whatever the others are.
    pub(crate) fn read_against(baseline: &Path, paths: &[PathBuf]) -> Result<Self> {
        let all = [&[baseline.into()], paths].concat();
        let mut first = labels(&all);
        let rest = first.split_off(1);
        let mut inputs = Self::read_labelled(&all[..1], first)?;
        ensure!(
            !inputs.sources.is_empty(),
            "{} has no runs, so it is no baseline",
            baseline.display()
        );
        ensure!(
            inputs.sources.len() == 1,
            "{} has several hosts; name one of the folders in its hosts/ as the baseline",
            baseline.display()
        );
        inputs.sources.extend(Self::read_labelled(paths, rest)?.sources);
        Ok(inputs)
    }

    fn read_labelled(paths: &[PathBuf], labels: Vec<String>) -> Result<Self> {
        let (mut inputs, mut loose, mut loose_at) = (Self::default(), Vec::new(), None);
        let mut seen = Vec::new();
        for (path, label) in paths.iter().zip(labels) {
            let real = fs::canonicalize(path).with_context(|| {
                format!("cannot read {}; name a result folder, fio's JSON output or a Powenetics CSV file", path.display())
            })?;
            ensure!(!seen.contains(&real), "{} is given twice; give it once", path.display());
            seen.push(real);
            if Self::is_result_folder(path) {
                let manifest = Stored::<Manifest>::read(path, Kind::Sweep)?.manifest;
                let prefix = if paths.len() > 1 { format!("{label}/") } else { String::new() };
                let mut parts = Vec::from_iter(
                    manifest
                        .host_folders(path)
                        .zip(manifest.hosts.iter().map(|host| format!("{prefix}{host}"))),
                );
                if parts.is_empty() {
                    parts.push((path.clone(), label));
                } else if paths.len() == 1 {
                    inputs.merged_config = Some(manifest.config.clone());
                }
                for (folder, label) in parts {
                    log::info!("reading the result folder {}", folder.display());
                    let mut results = read_sweep(&folder)?;
                    results.remarks.extend(missing::remark(&results, &folder));
                    results.remarks.extend(results.manifest.history.describe_changes("run"));
                    inputs.sources.push(Source {
                        label,
                        results,
                        folder: Some(folder),
                        imported_histograms: HashMap::new(),
                    });
                }
            } else if path.is_dir() {
                log::info!(
                    "{} has no {MANIFEST_FILE}; looking for fio's output in it",
                    path.display()
                );
                inputs.sources.push(fio::read_folder(path, label)?);
            } else if is_recording(path)? {
                inputs.recordings.push(Recording::read(path, label)?);
            } else {
                loose.push(fio::read_file(path, label)?);
                loose_at.get_or_insert(inputs.sources.len());
            }
        }
        if let Some(at) = loose_at {
            inputs.sources.splice(at..at, fio::gather(loose));
        }
        Ok(inputs)
    }

    /// Also one whose manifest is lost, so that the error can say so.
    pub fn is_result_folder(path: &Path) -> bool {
        Kind::of(path).is_some() || path.join(RUNS_FILE).exists()
    }

    /// The config that was stored with the results, if they are one folder's.
    pub fn config(&self) -> ConfigSource {
        match &self.sources[..] {
            [only] => only.results.manifest.config.clone(),
            _ => self.merged_config.clone().unwrap_or_default(),
        }
    }

    pub fn name(&self) -> String {
        let sweeps = self.sources.iter().map(|source| source.results.manifest.name.as_str());
        let recordings = self.recordings.iter().map(|recording| recording.label.as_str());
        crate::words::list(&crate::words::distinct(sweeps.chain(recordings)), 4)
    }

    pub(crate) fn are_stand_ins(&self) -> bool {
        let is_stand_in = |source: &Source| source.stands_in_for().is_some();
        !self.sources.is_empty() && self.sources.iter().all(is_stand_in)
    }

    pub(crate) fn skipped(&self) -> Vec<Skipped> {
        self.sources.iter().flat_map(|source| source.results.manifest.skipped.clone()).collect()
    }

    pub(crate) fn remarks(&self) -> Vec<String> {
        let of_sources = self.sources.iter().flat_map(|source| {
            source.results.remarks.iter().map(|remark| match self.sources.len() {
                1 => remark.clone(),
                _ => format!("{}: {remark}", source.label),
            })
        });
        of_sources.chain(self.recordings.iter().filter_map(|r| r.remark.clone())).collect()
    }
}

/// The fewest last parts of each path that tell it from the others.
fn labels(paths: &[PathBuf]) -> Vec<String> {
    let parts = |path: &PathBuf| {
        // `.` and `..` name nothing.
        let named = path.file_name().map(|_| path.clone()).or_else(|| path.canonicalize().ok());
        let named = named.unwrap_or_default();
        let bare = if path.is_file() { named.with_extension("") } else { named };
        Vec::from_iter(bare.iter().map(|part| part.to_string_lossy().into_owned()))
    };
    let all: Vec<_> = paths.iter().map(parts).collect();
    let label = |(parts, path): (&Vec<String>, &PathBuf)| {
        let mut tails = (0..parts.len()).rev().map(|start| &parts[start..]);
        let own = tails.find(|tail| all.iter().filter(|other| other.ends_with(tail)).count() == 1);
        own.map_or_else(|| path.display().to_string(), |tail| tail.join("/"))
    };
    all.iter().zip(paths).map(label).collect()
}

/// Otherwise it has to be fio's output.
fn is_recording(path: &Path) -> Result<bool> {
    let shown = path.display();
    ensure!(path.is_file(), "{shown} is not a plain file; save its contents to one");
    let mut head = Vec::new();
    let read = File::open(path).and_then(|file| file.take(64 << 10).read_to_end(&mut head));
    read.with_context(|| format!("cannot read {shown}"))?;
    // Without its zero bytes, UTF-16 reads as ASCII does.
    head.retain(|&byte| byte != 0);
    let head = String::from_utf8_lossy(&head).to_lowercase();
    if head.contains("voltage") && head.contains("timestamp") && !head.contains("fio version") {
        return Ok(true);
    }
    if head.contains("bandwidth_gib_s") || head.contains("planned_runs") {
        bail!("{shown} is a part of a result folder; name the whole folder");
    }
    Ok(false)
}
