//! A job's pattern and flushing in the terms of pmbench's engines.

use pmbench_fio::Job;
use strum::VariantArray;

use crate::load::{Rw, SyncMode};

pub(super) fn rw(job: &Job) -> Option<Rw> {
    job.pattern().parse().ok()
}

pub(super) fn sync(job: &Job) -> Option<SyncMode> {
    let name = job.sync()?;
    SyncMode::VARIANTS.iter().copied().find(|mode| mode.name() == name)
}
