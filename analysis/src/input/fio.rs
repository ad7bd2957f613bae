//! fio's JSON output as runs. A job's name is its target, and its options are
//! its settings. fio counts the CPU time of its own threads only, which is not
//! a CPU cost, so there is none.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pmbench_fio::{JobReport, MAX_OUTPUT_BYTES, Output, units};
use pmbench_schema::file::read_plain;
use pmbench_schema::formulas::bandwidth_gib_s;
use pmbench_schema::text::decode;
use pmbench_schema::{Manifest, Results, Run, Status, TargetInfo};

use super::Source;
use crate::words::distinct;

type Options = BTreeMap<String, String>;

/// They change no measurement.
const IDLE_OPTIONS: [&str; 9] = [
    "name",
    "description",
    "group_reporting",
    "stonewall",
    "new_group",
    "randseed",
    "write_bw_log",
    "write_lat_log",
    "write_iops_log",
];

pub(super) struct Loaded {
    label: String,
    jobs: Vec<Imported>,
}

struct Imported {
    run: Run,
    /// The settings that `run` has a column for, as text.
    columns: String,
    /// The options that `run` has no column for.
    others: Options,
    version: String,
}

pub(super) fn read_file(path: &Path, label: String) -> Result<Loaded> {
    let shown = path.display();
    log::info!("reading {shown} as fio's JSON output");
    let bytes =
        read_plain(path, MAX_OUTPUT_BYTES).with_context(|| format!("cannot read {shown}"))?;
    let text = decode(&bytes).map_or(bytes, |text| text.trim_start().into());
    let output = Output::find(&text).with_context(|| match text.windows(11).any(|w| w == b"fio version") {
        true => format!("{shown} is fio's output, but cut off, damaged or from a client of several servers; run fio again with --output-format=json+"),
        false => format!("{shown} is neither fio's JSON output nor a Powenetics CSV file; run fio with --output-format=json+"),
    })?;
    ensure!(!output.jobs.is_empty(), "{shown} has no jobs; see what fio printed before its report");

    // Clones follow each other, unless `group_reporting` has added them up.
    let mut groups: Vec<Vec<JobReport>> = Vec::new();
    for job in output.jobs {
        let is_clone = |first: &JobReport| {
            (&first.jobname, first.groupid, &first.options)
                == (&job.jobname, job.groupid, &job.options)
        };
        match groups.last_mut().filter(|clones| is_clone(&clones[0])) {
            Some(clones) => clones.push(job),
            None => groups.push(vec![job]),
        }
    }
    let import = |jobs| {
        let clones = Output { jobs, ..Output::default() };
        let (run, others) = to_run(&clones, &output.global_options);
        Imported { columns: setting_columns(&run), run, others, version: output.version.clone() }
    };
    Ok(Loaded { label, jobs: groups.into_iter().map(import).collect() })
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
    let identity =
        |job: &Imported| (job.run.target.clone(), job.columns.clone(), job.others.clone());
    let of_each = files.iter().map(|file| BTreeSet::from_iter(file.jobs.iter().map(identity)));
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
    let name = |job: &Imported| {
        // Jobs of one name but, say, two queue depths are two targets.
        let namesakes = || jobs.iter().filter(|other| other.run.target == job.run.target);
        let differs = |(key, value): &(&String, &String)| {
            namesakes().any(|other| other.others.get(*key) != Some(value))
        };
        match assignments(job.others.iter().filter(differs)) {
            own if own.is_empty() => job.run.target.clone(),
            own => format!("{} ({own})", job.run.target),
        }
    };
    let runs = (1..).zip(&jobs).map(|(run, job)| Run { run, target: name(job), ..job.run.clone() });
    let runs: Vec<_> = runs.collect();
    let describe = |name: &str| {
        let job = &jobs[runs.iter().position(|run| run.target == name)?];
        let description = format!("{}, {}", job.version, assignments(job.others.iter()));
        Some(TargetInfo {
            name: name.into(),
            description: description.trim_end_matches([',', ' ']).into(),
        })
    };
    let manifest = Manifest {
        name: label.clone(),
        finished: Some(String::new()),
        targets: distinct(runs.iter().map(|run| run.target.as_str()))
            .into_iter()
            .filter_map(describe)
            .collect(),
        ..Manifest::default()
    };
    Source { label, folder: None, results: Results { manifest, runs, ..Results::default() } }
}

/// Equal for two runs exactly if they agree in every column that [`settings`] fills.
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

fn to_run(clones: &Output, global: &Options) -> (Run, Options) {
    let first = &clones.jobs[0];
    let mut options = global.clone();
    options.extend(first.options.clone());
    options.retain(|key, _| !IDLE_OPTIONS.contains(&key.as_str()));
    let mut run = Run { target: first.jobname.clone(), repetition: 1, ..settings(&mut options) };

    // With `group_reporting`, fio lists a whole group under its first job's name and options.
    let (bytes, seconds) = (clones.bytes(), clones.seconds());
    let threads = first.job_runtime as f64 / 1e3 / seconds;
    if seconds > 0.1 && threads > f64::from(run.numjobs.unwrap_or(1)) + 0.5 {
        run = Run {
            target: format!("{} and its group", run.target),
            engine: run.engine,
            ..Run::default()
        };
    }
    let bandwidth = bandwidth_gib_s(bytes, seconds).filter(|_| bytes > 0);
    match clones.jobs.iter().find(|job| job.error != 0) {
        Some(job) => {
            run.error = format!("fio reports {}", std::io::Error::from_raw_os_error(job.error))
        }
        None if bandwidth.is_none() => run.error = "fio moved no data".into(),
        None => {
            run = Run {
                status: Status::Ok,
                bytes: Some(bytes),
                bytes_source: "fio".into(),
                seconds: Some(seconds),
                bandwidth_gib_s: bandwidth,
                iops: Some(clones.operations() as f64 / seconds),
                ..run.with_latency(clones.latency().as_ref())
            }
        }
    }
    (run, options)
}

/// Takes the options that it understands out of `options`, and fills in fio's defaults.
fn settings(options: &mut Options) -> Run {
    fn take<T>(
        options: &mut Options,
        key: &str,
        default: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Option<T> {
        let value = parse(options.get(key).map_or(default, String::as_str))?;
        options.remove(key);
        Some(value)
    }
    let base = if options.get("kb_base").is_some_and(|base| base == "1000") { 1000 } else { 1024 };
    let size = |text: &str| units::size(text, base);
    let count = |text: &str| text.parse::<u32>().ok();
    let flag = |text: &str| count(text).map(|number| number != 0);
    let time = |text: &str| units::time(text).map(|time| time.as_secs_f64());
    let pattern = |text: &str| Some(if text == "readwrite" { "rw" } else { text }.to_owned());
    let sync = |text: &str| {
        Some(
            match text {
                "0" => "none",
                "1" => "sync",
                other => other,
            }
            .to_owned(),
        )
    };

    let rw = take(options, "rw", "read", pattern).unwrap_or_default();
    let has_one_size = !options.contains_key("bssplit") && !options.contains_key("bsrange");
    let has_mix = matches!(&*rw, "rw" | "randrw") && !options.contains_key("rwmixwrite");
    Run {
        engine: format!("fio:{}", options.get("ioengine").map_or("psync", String::as_str)),
        bs_bytes: take(options, "bs", "4096", size).filter(|_| has_one_size),
        size_bytes: take(options, "size", "", size),
        numjobs: take(options, "numjobs", "1", count),
        numa: take(options, "numa_cpu_nodes", "any", |text| Some(text.to_owned()))
            .unwrap_or_default(),
        sync: take(options, "sync", "none", sync).unwrap_or_default(),
        direct: take(options, "direct", "0", flag),
        fsync: take(options, "fsync", "0", count),
        fdatasync: take(options, "fdatasync", "0", count),
        invalidate: take(options, "invalidate", "1", flag),
        rwmixread: if has_mix { take(options, "rwmixread", "50", count) } else { None },
        runtime_s: take(options, "runtime", "", time),
        ramp_time_s: take(options, "ramp_time", "0", time),
        rw,
        ..Run::default()
    }
}
