//! How much of a target some jobs use, as far as their options tell.

use pmbench_fio::{Job, Work};

use super::{Group, Jobs};
use crate::target::SpaceNeeded;

impl Jobs {
    /// For all groups, since they share the target.
    pub(crate) fn room(&self) -> SpaceNeeded {
        let bytes_of_group = |group: &Group| group.jobs.iter().filter_map(bytes_in_files).sum();
        let jobs = self.groups.iter().flat_map(|group| &group.jobs);
        SpaceNeeded {
            bytes: self.groups.iter().map(bytes_of_group).max().unwrap_or(0),
            read_up_to: jobs.filter(|job| reads(job)).filter_map(end_on_device).max().unwrap_or(0),
        }
    }
}

impl Group {
    pub(super) fn reads_to_unknown_end(&self) -> bool {
        self.jobs.iter().any(|job| reads(job) && end_on_device(job).is_none())
    }
}

/// `None` also where jobs may share a file, or leave most of it sparse.
fn bytes_in_files(job: &Job) -> Option<u64> {
    let is_unsure = ["filename", "filename_format", "fallocate", "io_size", "filesize"]
        .iter()
        .any(|key| job.get(key).is_some());
    if is_unsure || job.engine() == "null" || job.work() != Work::Bytes {
        return None;
    }
    job.size("size")?.checked_mul(job.numjobs.into())
}

fn reads(job: &Job) -> bool {
    let pattern = job.pattern().split(':').next().unwrap_or_default();
    ["read", "randread", "rw", "readwrite", "randrw"].contains(&pattern)
}

fn end_on_device(job: &Job) -> Option<u64> {
    let bytes_or_zero = |key| if job.get(key).is_some() { job.size(key) } else { Some(0) };
    let last_start = bytes_or_zero("offset_increment")?.checked_mul(u64::from(job.numjobs - 1))?;
    bytes_or_zero("offset")?.checked_add(last_start)?.checked_add(job.size("size")?)
}
