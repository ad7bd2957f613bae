//! The jobs that pmbench's own engines run exactly as fio would. Anything in
//! doubt is left to fio.
use pmbench_fio::{Job, Setting};

use super::columns;
use crate::engine::EngineKind;
use crate::load::{Load, Numa};
use crate::worker::JobSettings;

#[derive(Clone, Copy)]
enum Takes {
    Anything,
    Flag,
    Size,
    Count(u64),
    OneOf(&'static [&'static str]),
    /// As in `0-3,8`.
    List,
}

pub(super) const ENGINES: [&str; 3] = ["sync", "psync", "null"];

/// The options that `Job` has not checked already are checked here.
const OPTIONS: [(&str, Takes); 45] = [
    ("name", Takes::Anything),
    ("description", Takes::Anything),
    ("stonewall", Takes::Flag),
    ("numjobs", Takes::Anything),
    ("runtime", Takes::Anything),
    ("ramp_time", Takes::Anything),
    ("time_based", Takes::Flag),
    ("ioengine", Takes::OneOf(&ENGINES)),
    ("rw", Takes::OneOf(&["read", "write", "randread", "randwrite", "rw", "readwrite", "randrw"])),
    ("rwmixread", Takes::Count(100)),
    ("rwmixwrite", Takes::Count(100)),
    ("bs", Takes::Size),
    ("size", Takes::Size),
    ("io_size", Takes::Size),
    ("offset", Takes::Size),
    ("offset_increment", Takes::Size),
    ("kb_base", Takes::OneOf(&["1000", "1024"])),
    ("loops", Takes::Count(u32::MAX as u64)),
    ("sync", Takes::OneOf(&["0", "1", "none", "sync", "dsync"])),
    ("direct", Takes::OneOf(&["0", "1"])),
    ("buffered", Takes::OneOf(&["0", "1"])),
    ("fsync", Takes::Count(u32::MAX as u64)),
    ("fdatasync", Takes::Count(u32::MAX as u64)),
    ("end_fsync", Takes::OneOf(&["0", "1"])),
    ("invalidate", Takes::OneOf(&["0", "1"])),
    ("norandommap", Takes::Flag),
    ("randrepeat", Takes::OneOf(&["0", "1"])),
    ("randseed", Takes::Count(u64::MAX)),
    ("directory", Takes::Anything),
    ("filename", Takes::Anything),
    ("nrfiles", Takes::OneOf(&["1"])),
    ("fallocate", Takes::OneOf(&["native", "none", "0", "posix", "1"])),
    ("overwrite", Takes::OneOf(&["0", "1"])),
    ("unlink", Takes::OneOf(&["0", "1"])),
    ("fadvise_hint", Takes::OneOf(&["1"])),
    ("cpus_allowed", Takes::List),
    ("cpus_allowed_policy", Takes::OneOf(&["shared"])),
    ("numa_cpu_nodes", Takes::List),
    ("thread", Takes::Flag),
    ("iodepth", Takes::Count(u32::MAX as u64)),
    ("group_reporting", Takes::Flag),
    ("new_group", Takes::Flag),
    ("unified_rw_reporting", Takes::OneOf(&["0", "1", "2", "none", "mixed", "both"])),
    ("percentile_list", Takes::Anything),
    ("lat_percentiles", Takes::OneOf(&["0", "1"])),
];

pub(super) fn option_names() -> Vec<&'static str> {
    OPTIONS.iter().map(|(key, _)| *key).collect()
}

/// A job in the terms of pmbench's engines.
#[derive(Clone, Copy, Debug)]
pub(super) struct Native {
    pub(super) load: Load,
    pub(super) engine: EngineKind,
    pub(super) course: JobSettings,
    pub(super) offset: u64,
    pub(super) increment: u64,
}

/// The error is the option that needs fio, with its place. `file_bytes` is the
/// length of the job's file, if that exists.
pub(super) fn express(job: &Job, file_bytes: Option<u64>) -> Result<Native, String> {
    let blame = |key: &str| {
        job.get(key).map_or(format!("`{key}` missing at {}", job.origin), Setting::place)
    };
    if let Some(setting) = job.settings.iter().find(|setting| !is_known(job, setting)) {
        return Err(blame(&setting.key));
    }
    let number = |key| job.size(key).unwrap_or(0);
    let (bs, loops, offset) =
        (job.size("bs").unwrap_or(4096), number("loops").max(1), number("offset"));
    let size =
        job.size("size").or(file_bytes.filter(|_| offset == 0 && number("offset_increment") == 0));
    let size = size.filter(|&size| size >= bs && bs > 0).ok_or_else(|| blame("size"))?;
    let io_size = job.size("io_size").filter(|&bytes| bytes > 0);

    // fio has a way of its own with each of these.
    let quirks = [
        ("loops", loops > 1 && (io_size.is_some() || size % bs != 0)),
        ("io_size", io_size.is_some() && (job.is_time_based() || size % bs != 0)),
        ("ramp_time", !job.ramp_time.is_zero() && !job.is_time_based()),
        ("time_based", job.flag("time_based") == Some(true) && job.runtime.is_none()),
        ("cpus_allowed", job.get("cpus_allowed").is_some() && job.get("numa_cpu_nodes").is_some()),
        ("offset", offset > u64::MAX >> 2),
    ];
    if let Some((key, _)) = quirks.iter().find(|(_, applies)| *applies) {
        return Err(blame(key));
    }

    let rw = columns::rw(job).ok_or_else(|| blame("rw"))?;
    let load = Load {
        load_jobs: 0,
        load_delay_ns: 0,
        rw,
        bs,
        size,
        sync: columns::sync(job).ok_or_else(|| blame("sync"))?,
        direct: job.is_direct(),
        fsync: number("fsync") as u32,
        fdatasync: number("fdatasync") as u32,
        rwmixread: if rw.is_mixed() { job.read_percent() } else { 100 * u32::from(rw.reads()) },
        invalidate: job.flag("invalidate").unwrap_or(true),
        numjobs: job.numjobs,
        numa: Numa::Any,
        runtime: job.runtime.unwrap_or_default(),
        ramp_time: job.ramp_time,
    };
    let operations =
        io_size.map_or(load.blocks().saturating_mul(loops), |bytes| bytes.div_ceil(bs));
    let course = JobSettings {
        seed: number("randseed"),
        operations: (!job.is_time_based()).then_some(operations),
        runtime: job.runtime,
        random_map: job.flag("norandommap") != Some(true),
        restarts: io_size.is_none(),
        end_fsync: job.flag("end_fsync") == Some(true),
    };
    let engines = [EngineKind::Sync, EngineKind::Psync, EngineKind::Null];
    let engine = engines
        .into_iter()
        .find(|engine| engine.name() == job.engine())
        .ok_or_else(|| blame("ioengine"))?;
    Ok(Native { load, engine, course, offset, increment: number("offset_increment") })
}

fn is_known(job: &Job, setting: &Setting) -> bool {
    let text = setting.text();
    OPTIONS.iter().find(|(key, _)| *key == setting.key).is_some_and(|(key, takes)| match *takes {
        Takes::Anything => true,
        Takes::Flag => setting.value.is_none() || ["0", "1"].contains(&text),
        Takes::Size => job.size(key).is_some(),
        Takes::Count(most) => text.parse::<u64>().is_ok_and(|count| count <= most),
        Takes::OneOf(values) => values.contains(&text),
        Takes::List => {
            text.split(',').all(|range| !pmbench_schema::text::parse_list(range).is_empty())
        }
    })
}
