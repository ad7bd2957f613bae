//! What fio reports in its JSON output. `docs/reference/results/reports.md` has the rules.

mod job;
mod json;
mod latency;
mod options;
mod runs;
mod settings;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use pmbench_schema::Latency;

use crate::Job;
use job::Direction;
pub use job::JobReport;
pub use runs::Reports;
pub use settings::Settings;

pub const MAX_OUTPUT_BYTES: u64 = 256 << 20;

/// The first two numbers of fio's version.
type Version = (u32, u32);

/// One report, or a part of it.
#[derive(Debug)]
pub struct Output {
    pub version: String,
    number: Version,
    /// One for each clone, or for each group with `group_reporting`.
    pub jobs: Vec<JobReport>,
}

impl Output {
    /// For a report on `jobs` without `group_reporting`. They know their options better than it does.
    pub fn assign(&mut self, jobs: &[Job]) {
        let clones = jobs.iter().flat_map(|job| std::iter::repeat_n(job, job.numjobs as usize));
        for (report, job) in self.jobs.iter_mut().zip(clones) {
            report.job = job.clone();
            report.is_alone = false;
            report.has_options = true;
        }
    }

    /// One part for each job, with all its clones.
    pub fn by_job(self) -> Vec<Self> {
        let Self { version, number, jobs } = self;
        let mut parts: Vec<Self> = Vec::new();
        for job in jobs {
            match parts.last_mut().filter(|part| job.is_clone_of(&part.jobs[0])) {
                Some(part) => part.jobs.push(job),
                None => parts.push(Self { version: version.clone(), number, jobs: vec![job] }),
            }
        }
        parts
    }

    /// Adds the jobs of a fio that ran afterwards.
    pub fn append(&mut self, later: Self) {
        let last_group = self.jobs.iter().map(|job| job.group).max().unwrap_or(0);
        for mut job in later.jobs {
            job.group = job.group.saturating_add(last_group).saturating_add(1);
            self.jobs.push(job);
        }
    }

    /// `None` if no job moved any. What it did in its ramp, fio does not say.
    pub fn bytes(&self) -> Option<u64> {
        Some(sum(self.jobs.iter().filter_map(JobReport::bytes))).filter(|&bytes| bytes > 0)
    }

    /// Those read and those written, unless fio gave only their sum.
    pub fn bytes_by_direction(&self) -> Option<(u64, u64)> {
        let total = |direction| sum(self.jobs.iter().map(|job| job.bytes_in(direction)));
        let split = (total(Direction::Read), total(Direction::Write));
        (split != (0, 0) && total(Direction::Mixed) == 0).then_some(split)
    }

    /// `None` if there were none, or if a job's are not known.
    pub fn operations(&self) -> Option<u64> {
        let each: Option<Vec<_>> = self.jobs.iter().map(JobReport::operations).collect();
        each.map(sum).filter(|&operations| operations > 0)
    }

    pub fn has_ramp(&self) -> bool {
        self.jobs.iter().any(|report| report.job.has_ramp())
    }

    /// Whether some of its reads verified what was written.
    pub fn has_verifying_reads(&self) -> bool {
        self.jobs.iter().any(|report| {
            let job = &report.job;
            job.verifies() && job.has_writes() && report.bytes_in(Direction::Read) > 0
        })
    }

    /// How long fio counted its work, if its groups ran one after the other.
    pub fn seconds(&self) -> f64 {
        let mut longest_by_group = BTreeMap::new();
        for job in &self.jobs {
            let longest: &mut u64 = longest_by_group.entry(job.group).or_default();
            *longest = job.milliseconds().max(*longest);
        }
        sum(longest_by_group.into_values()) as f64 / 1e3
    }

    /// Of the jobs' own threads, without what the kernel's did for them.
    pub fn cpu_seconds(&self) -> Option<f64> {
        self.jobs.iter().map(JobReport::cpu_seconds).sum()
    }

    pub fn latency(&self) -> Option<Latency> {
        let parts = Vec::from_iter(self.jobs.iter().flat_map(JobReport::times));
        latency::combine(&Vec::from_iter(parts.iter().map(|(times, ios)| (times, *ios))))
    }
}

impl JobReport {
    fn is_clone_of(&self, other: &Self) -> bool {
        (&self.name, &self.server, self.group, &self.own_options)
            == (&other.name, &other.server, other.group, &other.own_options)
    }
}

fn sum(values: impl IntoIterator<Item = u64>) -> u64 {
    values.into_iter().fold(0, u64::saturating_add)
}
