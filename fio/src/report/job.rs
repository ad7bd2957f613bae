//! What one clone has done, or one group under `group_reporting`.

use super::json::{Pairs, PrintedJob, PrintedSide};
use super::latency::Times;
use super::{Version, sum};
use crate::{Job, Work};

const LISTS_BARE_OPTIONS: Version = (3, 39);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Direction {
    Read,
    Write,
    Trim,
    /// All of them in one, by `unified_rw_reporting`.
    Mixed,
}

#[derive(Debug)]
pub(super) struct Side {
    pub(super) direction: Direction,
    pub(super) bytes: u64,
    pub(super) ios: u64,
    milliseconds: u64,
    /// From before the submission.
    pub(super) total: Times,
    /// From after the submission.
    completion: Times,
}

#[derive(Debug)]
pub struct JobReport {
    pub name: String,
    /// The server that ran it, if a client of several printed the report.
    pub server: Option<String>,
    pub error: i32,
    pub(super) group: i64,
    /// The options of its own section. `None` if it has none, or if fio does not say.
    pub(super) own_options: Option<Pairs>,
    /// The job that the report's options describe.
    pub(super) job: Job,
    /// Whether the report has options at all.
    pub(super) has_options: bool,
    /// Whether no other entry has its group, so that it may stand for all of that.
    pub(super) is_alone: bool,
    /// The options whose value the report leaves open, each with what it may be.
    pub(super) open_options: Vec<(String, String)>,
    /// The sum over its threads, or 0 before fio 3.8.
    pub(super) thread_milliseconds: u64,
    cpu_percent: Option<f64>,
    /// The directions that have bytes.
    pub(super) sides: Vec<Side>,
    version: Version,
}

impl Side {
    fn new(direction: Direction, printed: PrintedSide, version: Version) -> Self {
        let is_in_kib = printed.io_kbytes.is_none() && version < (2, 21);
        let from_rate = printed.iops.unwrap_or(0.0) * printed.runtime as f64 / 1e3;
        let times = |in_ns, in_us| match in_ns {
            Some(times) => Times::new(times, 1),
            None => Times::new(in_us, 1000),
        };
        Self {
            direction,
            bytes: printed.io_bytes.saturating_mul(if is_in_kib { 1024 } else { 1 }),
            ios: printed.total_ios.unwrap_or(from_rate.round() as u64),
            milliseconds: printed.runtime,
            total: times(printed.lat_ns, printed.lat),
            completion: times(printed.clat_ns, printed.clat),
        }
    }
}

impl JobReport {
    /// Its options are still to be filled in.
    pub(super) fn new(printed: PrintedJob, server: Option<String>, version: Version) -> Self {
        let separate = [
            (Direction::Read, printed.read),
            (Direction::Write, printed.write),
            (Direction::Trim, printed.trim),
        ];
        let mut sides = Vec::from(separate.map(|(which, side)| Side::new(which, side, version)));
        if sides.iter().all(|side| side.bytes == 0) {
            sides.push(Side::new(Direction::Mixed, printed.mixed, version));
        }
        sides.retain(|side| side.bytes > 0);
        Self {
            job: Job::reported(&printed.jobname, []),
            name: printed.jobname,
            server,
            error: printed.error,
            group: printed.groupid,
            own_options: printed.options,
            has_options: false,
            is_alone: false,
            open_options: Vec::new(),
            thread_milliseconds: printed.job_runtime,
            cpu_percent: printed.usr_cpu.zip(printed.sys_cpu).map(|(user, system)| user + system),
            sides,
            version,
        }
    }

    /// `verify_only` counts the writes that it leaves out, but gives them no time.
    fn real_sides(&self) -> impl Iterator<Item = &Side> {
        let verifies = self.job.verifies() && self.sides.len() > 1;
        self.sides.iter().filter(move |side| {
            !(verifies && side.direction == Direction::Write && side.milliseconds == 0)
        })
    }

    /// `None` for an engine that only pretends to move bytes.
    pub fn bytes(&self) -> Option<u64> {
        (self.job.work() == Work::Bytes).then(|| sum(self.real_sides().map(|side| side.bytes)))
    }

    pub(super) fn bytes_in(&self, direction: Direction) -> u64 {
        let side = self.real_sides().find(|side| side.direction == direction);
        side.filter(|_| self.job.work() == Work::Bytes).map_or(0, |side| side.bytes)
    }

    /// `None` if fio has counted only the blocks of files of unknown size.
    pub fn operations(&self) -> Option<u64> {
        let ios = sum(self.real_sides().map(|side| side.ios));
        if self.job.work() != Work::FileOperations {
            return Some(ios);
        }
        // Each operation has one latency, but an I/O for each block of its file.
        let samples = sum(self.sides.iter().filter_map(|side| side.completion.samples));
        if samples > 0 {
            return Some(samples);
        }
        let share_of_size = || self.job.size("size")?.checked_div(self.job.files_of_a_clone());
        let file_bytes = match self.job.get("filesize") {
            Some(_) => self.job.size("filesize")?,
            None => share_of_size()?,
        };
        let blocks_of_a_file = file_bytes.checked_div(self.job.block_bytes()?)?;
        (blocks_of_a_file > 0).then(|| ios.div_ceil(blocks_of_a_file))
    }

    /// Each direction's latencies, from submission to completion where fio has their distribution.
    pub(super) fn times(&self) -> impl Iterator<Item = (Times, u64)> {
        self.real_sides().map(|side| {
            let mut total = side.total.clone();
            // Until fio 3.12 the percentiles of the total stand among the completion's figures.
            if self.version < (3, 13) && self.job.flag("lat_percentiles") == Some(true) {
                total.percentiles.clone_from(&side.completion.percentiles);
            }
            let is_total = total.has_distribution() || !side.completion.is_measured();
            let is_total = is_total && (total.is_measured() || total.has_distribution());
            (if is_total { total } else { side.completion.clone() }, side.ios)
        })
    }

    pub(super) fn has_group_reporting(&self) -> bool {
        self.job.flag("group_reporting") == Some(true)
    }

    /// Whether it may be the sum of a group. Older versions leave out each option that has no value.
    pub(super) fn may_be_group(&self) -> bool {
        self.is_alone && (self.has_group_reporting() || self.version < LISTS_BARE_OPTIONS)
    }

    /// By its `numjobs`, or by the time of its threads if that is long enough to tell.
    pub(super) fn has_more_threads_than(&self, threads: u32) -> bool {
        let milliseconds = self.milliseconds() as f64;
        let most_milliseconds = (f64::from(threads) + 0.5) * milliseconds;
        self.job.numjobs > threads
            || (milliseconds > 100.0 && self.thread_milliseconds as f64 > most_milliseconds)
    }

    /// For how long it counted its work. Directions run side by side, except that a verification
    /// follows the writes.
    pub(super) fn milliseconds(&self) -> u64 {
        let each = || self.real_sides().map(|side| side.milliseconds);
        let (longest, in_a_row) = (each().max().unwrap_or(0), sum(each()));
        if self.has_options && !self.job.verifies() {
            return longest;
        }
        let is_mixed = self.sides.iter().any(|side| side.direction == Direction::Mixed);
        let threads = if self.may_be_group() { self.job.numjobs.max(1) } else { 1 };
        let of_a_thread = self.thread_milliseconds / u64::from(threads);
        if is_mixed && self.job.verifies() {
            return of_a_thread.max(longest);
        }
        if of_a_thread > 0 && threads == 1 {
            return of_a_thread.clamp(longest, in_a_row);
        }
        // The time of the reads has that of the writes in it if they ran among them.
        let reads = self.real_sides().find(|side| side.direction == Direction::Read);
        let reads_span_all = reads.is_some_and(|reads| reads.milliseconds == longest);
        let is_interleaved = self.job.has_reads()
            || (self.job.flag("verify_backlog") == Some(true) && reads_span_all);
        if is_interleaved { longest } else { in_a_row }
    }

    /// Of fio's own threads.
    pub(super) fn cpu_seconds(&self) -> Option<f64> {
        let seconds = self.thread_milliseconds as f64 / 1e3;
        self.cpu_percent.filter(|_| seconds > 0.0).map(|percent| percent / 100.0 * seconds)
    }
}
