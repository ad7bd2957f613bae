//! Whether something other than the storage may have served a group, whoever runs it.

use std::collections::BTreeMap;

use pmbench_fio::{DataFile, DeviceKind, Job, Named, Work, device_kind};
use pmbench_schema::Warning;

use crate::jobfile::storage::Storage;
use crate::jobfile::survey::Site;
use crate::measure::Access;

impl Site {
    /// `data` has each job's files, which are laid out.
    pub(super) fn cache_doubts(&self, jobs: &[Job], data: &[Vec<DataFile>]) -> Vec<Warning> {
        let mut doubts = Vec::new();
        let touched_bytes = self.touched_bytes(jobs, data).filter(|&bytes| bytes > 0);
        if touched_bytes.zip(self.cache_bytes).is_some_and(|(touched, cache)| touched <= cache) {
            doubts.push(Warning::FitsCpuCache);
        }
        let mut placed = jobs.iter().zip(&self.jobs);
        if placed.any(|(job, (storage, _))| is_served_by_page_cache(job, storage)) {
            doubts.push(Warning::PageCache);
        }
        doubts
    }

    /// What several jobs share counts once. `None` if it is not known.
    fn touched_bytes(&self, jobs: &[Job], data: &[Vec<DataFile>]) -> Option<u64> {
        let mut bytes_by_place = BTreeMap::new();
        for ((job, (storage, _)), files) in jobs.iter().zip(&self.jobs).zip(data) {
            if job.work() != Work::Bytes || !(job.has_reads() || job.has_writes()) {
                continue;
            }
            for file in files {
                let length = file.path.metadata().map_or(0, |metadata| metadata.len());
                let extent = storage.files.extent(job, length)?;
                let bytes = bytes_by_place.entry((&file.path, extent.range.start)).or_default();
                *bytes = extent.bytes.max(*bytes);
            }
        }
        Some(bytes_by_place.into_values().fold(0, u64::saturating_add))
    }
}

fn is_served_by_page_cache(job: &Job, storage: &Storage) -> bool {
    let is_block_device = |named: &Named| matches!(named, Named::Device(path) if device_kind(path) == Some(DeviceKind::Block));
    let has_page_cache = storage.folders.iter().any(|folder| folder.has_page_cache())
        || storage.files.named.iter().any(is_block_device);
    let access = Access {
        reads: job.has_reads(),
        writes: job.has_writes(),
        is_mapped: job.maps_files(),
        flushes_writes: job.flushes_writes(),
        // `pre_read` fills the cache on purpose, and turns `invalidate` off.
        invalidates: job.flag("invalidate") != Some(false) && job.flag("pre_read") != Some(true),
    };
    let goes_through_cache = has_page_cache && !job.bypasses_page_cache();
    job.work() == Work::Bytes && goes_through_cache && access.stays_in_page_cache()
}
