//! A job in the terms of a sweep's columns.

use pmbench_fio::Job;
use pmbench_schema::Run;

use crate::load::{Rw, SyncMode};

pub(super) fn rw(job: &Job) -> Option<Rw> {
    job.pattern().parse().ok()
}

pub(super) fn sync(job: &Job) -> Option<SyncMode> {
    match job.text("sync").unwrap_or("0") {
        "0" | "none" => Some(SyncMode::None),
        "1" | "sync" => Some(SyncMode::Sync),
        "dsync" => Some(SyncMode::Dsync),
        _ => None,
    }
}

/// The columns that describe a job, as far as they can.
pub(super) fn row(job: &Job) -> Run {
    let count = |key| {
        if job.get(key).is_some() { job.size(key).and_then(|n| n.try_into().ok()) } else { Some(0) }
    };
    Run {
        rw: job.pattern().into(),
        bs_bytes: job.block_bytes(),
        size_bytes: job.size("size"),
        sync: sync(job).map_or("", SyncMode::name).into(),
        direct: Some(job.is_direct()),
        fsync: count("fsync"),
        fdatasync: count("fdatasync"),
        rwmixread: rw(job).is_some_and(Rw::is_mixed).then(|| job.read_percent()),
        invalidate: Some(job.flag("invalidate").unwrap_or(true)),
        numjobs: Some(job.numjobs),
        runtime_s: job.runtime.map(|time| time.as_secs_f64()),
        ramp_time_s: Some(job.ramp_time.as_secs_f64()),
        ..Run::default()
    }
}
