//! fio's JSON output as runs. `docs/reference/results/reports.md` has the rules. A job's name is
//! its target, and
//! its options are its settings. fio counts the CPU time of its own threads only, which is not
//! a CPU cost, so there is none.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use pmbench_fio::{MAX_OUTPUT_BYTES, Output, Reports, Settings};
use pmbench_schema::file::read_plain;
use pmbench_schema::formulas::bandwidth_gib_s;
use pmbench_schema::text::decode;
use pmbench_schema::{Driver, Manifest, Results, Run, Status, TargetInfo};

use super::Source;
use super::latency::Histogram;

type Options = BTreeMap<String, String>;

pub(super) struct Loaded {
    label: String,
    jobs: Vec<Imported>,
}

struct Imported {
    run: Run,
    histogram: Histogram,
    /// The settings that `run` has a column for, as text.
    columns: String,
    /// The options that `run` has no column for.
    others: Options,
    version: String,
    /// What the reader should know of it, or of its file.
    remarks: Vec<String>,
}

pub(super) fn read_file(path: &Path, label: String) -> Result<Loaded> {
    let shown = path.display();
    log::info!("reading {shown} as fio's JSON output");
    let bytes =
        read_plain(path, MAX_OUTPUT_BYTES).with_context(|| format!("cannot read {shown}"))?;
    let text = decode(&bytes).map_or(bytes, String::into_bytes);
    let Reports { runs, interim, unreadable, first_fault } = Reports::find(&text);
    let fault = first_fault.map(|fault| format!(" ({fault})")).unwrap_or_default();
    match (runs.len(), unreadable) {
        (0, 0) => bail!(
            "{shown} is neither fio's JSON output nor a Powenetics CSV file; run fio with --output-format=json+"
        ),
        (0, _) => bail!(
            "{shown} is fio's output, but cut off or damaged{fault}; run fio again with --output-format=json+"
        ),
        _ => {}
    }
    let mut jobs = Vec::from_iter(runs.into_iter().flat_map(Output::by_job).map(import));
    ensure!(!jobs.is_empty(), "{shown} has no jobs; see what fio printed before its report");
    if unreadable > 0 {
        let remark = format!(
            "of the reports in {shown}, {unreadable} cannot be read, being cut off or damaged{fault}"
        );
        jobs[0].remarks.push(remark);
    }
    if interim > 0 {
        let remark =
            format!("{shown} has interim reports ({interim}); only each run's last one is used");
        jobs[0].remarks.push(remark);
    }
    Ok(Loaded { label, jobs })
}

/// The files of one folder are from one system, so equal jobs are repetitions.
pub(super) fn read_folder(folder: &Path, label: String) -> Result<Source> {
    let entries =
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let is_json =
        |path: &Path| path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("json"));
    let (paths, others): (BTreeSet<_>, _) = entries
        .flatten()
        .map(|entry| entry.path())
        .partition(|path| is_json(path) && path.is_file());
    for other in others {
        log::info!("passing over {}: it is no plain file that ends in .json", other.display());
    }
    ensure!(
        !paths.is_empty(),
        "{} is not a result folder: it has no manifest.json, and no .json files from fio; name a folder that a sweep wrote",
        folder.display()
    );
    let files = paths.iter().map(|path| read_file(path, String::new()));
    let files: Vec<_> = files.collect::<Result<_>>()?;
    Ok(to_source(label, files.into_iter().flat_map(|file| file.jobs).collect()))
}

/// Single files make one sweep as long as none repeats a job of another. If one
/// does, they may as well be from two systems, and are kept apart.
pub(super) fn gather(files: Vec<Loaded>) -> Vec<Source> {
    let of_each =
        files.iter().map(|file| BTreeSet::from_iter(file.jobs.iter().map(Imported::identity)));
    let all: Vec<_> = of_each.flatten().collect();
    if files.len() > 1 && BTreeSet::from_iter(&all).len() == all.len() {
        return vec![to_source(
            "fio".into(),
            files.into_iter().flat_map(|file| file.jobs).collect(),
        )];
    }
    let mut sources: Vec<_> =
        files.into_iter().map(|file| to_source(file.label, file.jobs)).collect();
    if let [first, _, ..] = &mut sources[..] {
        first.results.remarks.push(
            "several files hold the same job, and are kept apart; if they are repetitions, put \
             them into a folder and name that"
                .into(),
        );
    }
    sources
}

fn to_source(label: String, jobs: Vec<Imported>) -> Source {
    let mut manifest =
        Manifest { name: label.clone(), finished: Some(String::new()), ..Manifest::default() };
    let shared_options = options_of_all_namesakes(&jobs);
    let (mut runs, mut remarks) = (Vec::new(), Vec::new());
    let mut imported_histograms = HashMap::new();
    let (mut repetitions, mut described, mut remarked) =
        (BTreeMap::new(), BTreeSet::new(), BTreeSet::new());
    for (number, job) in (1..).zip(&jobs) {
        // Jobs of one name but, say, two queue depths are two targets.
        let shared = &shared_options[&*job.run.target];
        let own = assignments(job.others.iter().filter(|(key, _)| !shared.contains_key(*key)));
        let target = match own.is_empty() {
            true => job.run.target.clone(),
            false => format!("{} ({own})", job.run.target),
        };
        if described.insert(target.clone()) {
            let description = format!("{}, {}", job.version, assignments(job.others.iter()));
            let description = description.trim_end_matches([',', ' ']).into();
            manifest.targets.push(TargetInfo::new(target.clone(), description));
        }
        let repetition = repetitions.entry(job.identity()).or_insert(0);
        *repetition += 1;
        runs.push(Run { run: number, target, repetition: *repetition, ..job.run.clone() });
        imported_histograms.insert(number, job.histogram.clone());
        remarks.extend(job.remarks.iter().filter(|remark| remarked.insert(*remark)).cloned());
    }
    Source {
        label,
        folder: None,
        results: Results { manifest, runs, remarks, ..Results::default() },
        imported_histograms,
    }
}

/// For each name, the options on which all its jobs agree.
fn options_of_all_namesakes(jobs: &[Imported]) -> BTreeMap<&str, Options> {
    let mut by_name = BTreeMap::new();
    for job in jobs {
        let shared = by_name.entry(&*job.run.target).or_insert_with(|| job.others.clone());
        shared.retain(|key, value| job.others.get(key) == Some(value));
    }
    by_name
}

impl Imported {
    fn identity(&self) -> (&str, &str, &Options) {
        (&self.run.target, &self.columns, &self.others)
    }
}

/// Equal for two runs exactly if they agree in every column that describes a job.
fn setting_columns(run: &Run) -> String {
    let pattern = (&run.rw, run.rwmixread, run.bs_bytes, run.size_bytes, run.numjobs, &run.numa);
    let caching = (&run.sync, run.direct, run.fsync, run.fdatasync, run.invalidate);
    format!("{pattern:?} {caching:?} {:?} {:?}", run.runtime_s, run.ramp_time_s)
}

fn assignments<'a>(options: impl Iterator<Item = (&'a String, &'a String)>) -> String {
    let pairs = options
        .map(|(key, value)| if value.is_empty() { key.clone() } else { format!("{key}={value}") });
    pairs.collect::<Vec<_>>().join(", ")
}

/// For the clones of one job.
fn import(clones: Output) -> Imported {
    let Settings { columns, others, is_of_several_jobs, open, are_reported } = clones.settings();
    let mut target = clones.jobs[0].name.clone();
    if is_of_several_jobs {
        target += " and its group";
    }
    if let Some(server) = &clones.jobs[0].server {
        target += &format!(" on {server}");
    }
    let run = with_results(Run { target, driver: Some(Driver::Fio), ..columns }, &clones);

    let mut remarks = Vec::new();
    if !are_reported {
        remarks.push(
            "fio's report lacks the options of some jobs, so their settings are empty".into(),
        );
    }
    if !open.is_empty() {
        remarks.push(format!(
            "fio's report merges several [global] sections, so it leaves open each job's {}",
            open.join(", ")
        ));
    }
    if run.status == Status::Ok && clones.has_verifying_reads() {
        remarks.push(format!("the reads that verify {} count in its bytes and time", run.target));
    }
    if run.lat_mean_ns.is_some() && run.lat_p50_ns.zip(run.lat_p99_ns).is_none() {
        remarks.push(
            "some latency percentiles are empty: fio's report lacks them, or has them only for each \
             clone and direction; run fio with --output-format=json+"
                .into(),
        );
    }
    let histogram = Histogram::new(clones.latency().unwrap_or_default().bins);
    Imported {
        columns: setting_columns(&run),
        run,
        histogram,
        others,
        version: clones.version,
        remarks,
    }
}

fn with_results(run: Run, clones: &Output) -> Run {
    let failed = |error: String| Run { status: Status::Failed, error, ..run.clone() };
    if let Some(clone) = clones.jobs.iter().find(|clone| clone.error != 0) {
        return failed(format!("fio reports {}", std::io::Error::from_raw_os_error(clone.error)));
    }
    let (bytes, operations, seconds) = (clones.bytes(), clones.operations(), clones.seconds());
    if (bytes.is_none() && operations.is_none()) || seconds <= 0.0 {
        return failed("fio moved no data".into());
    }
    let (read_bytes, write_bytes) = clones.bytes_by_direction().unzip();
    Run {
        status: Status::Ok,
        bytes,
        bytes_source: if bytes.is_some() { "fio" } else { "" }.into(),
        read_bytes,
        write_bytes,
        seconds: Some(seconds),
        bandwidth_gib_s: bytes.and_then(|bytes| bandwidth_gib_s(bytes, seconds)),
        operations,
        iops: operations.map(|operations| operations as f64 / seconds),
        workload_cpu_seconds: clones.cpu_seconds(),
        ..run.with_latency(clones.latency().as_ref())
    }
}
