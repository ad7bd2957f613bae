//! The course of the bandwidth within a run, which fio gives only as a log.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use crate::guard::LOGS;
use crate::{Job, Work};

const SAMPLES_OF_A_RUN: u32 = 50;
const MIN_INTERVAL: Duration = Duration::from_millis(20);
const MAX_INTERVAL: Duration = Duration::from_secs(1);
/// For jobs whose duration is not known.
const USUAL_INTERVAL: Duration = Duration::from_millis(50);
/// fio logs nothing for an interval without I/O, so a gap in a log is a stall. But the thread that
/// takes the samples also sleeps for this long now and then, and its next sample covers the gap.
const LONGEST_SLEEP_SECONDS: f64 = 0.25;
const MAX_LATE_INTERVALS: f64 = 2.5;
/// Fewer show no course.
const MIN_SAMPLES: usize = 5;

/// The logs of some jobs that run together.
pub struct BandwidthLog {
    pub(crate) prefix: PathBuf,
    pub(crate) interval: Duration,
    /// For each clone, whether its log counts.
    counted: Vec<bool>,
}

impl BandwidthLog {
    /// `None` if it would disturb the jobs' own logs, or if their clocks start at different times.
    pub fn new(jobs: &[Job], folder: impl FnOnce() -> Option<PathBuf>) -> Option<Self> {
        let shapes_logs = |key: &str| {
            key.starts_with("log_")
                || ["per_job_logs", "bwavgtime"].contains(&key)
                || LOGS.iter().any(|(log, _)| *log == key)
        };
        let mut settings = jobs.iter().flat_map(|job| &job.settings);
        if settings.any(|setting| shapes_logs(&setting.key)) || jobs.iter().any(Job::is_delayed) {
            return None;
        }
        let timed = jobs.iter().filter(|job| job.is_time_based());
        let interval = match timed.filter_map(|job| job.runtime).max() {
            Some(runtime) => (runtime / SAMPLES_OF_A_RUN).clamp(MIN_INTERVAL, MAX_INTERVAL),
            None => USUAL_INTERVAL,
        };
        // The bytes that other engines pretend to move are in step with their operations.
        let has_bytes = jobs.iter().any(|job| job.work() == Work::Bytes);
        let counted = jobs.iter().flat_map(|job| {
            std::iter::repeat_n(job.work() == Work::Bytes || !has_bytes, job.numjobs as usize)
        });
        Some(Self {
            prefix: folder()?.join("pmbench-course"),
            interval,
            counted: counted.collect(),
        })
    }

    /// Deletes the logs, and gives the bytes and seconds of each interval, for all jobs together.
    /// `None` if a job has written no log, or if the run was too short.
    pub fn take(self) -> Option<Vec<(f64, f64)>> {
        let mut logs = Vec::new();
        for (number, &is_counted) in (1..).zip(&self.counted) {
            let path = format!("{}_bw.{number}.log", self.prefix.display());
            let text = fs::read_to_string(&path).ok();
            let _ = fs::remove_file(&path);
            if is_counted {
                logs.push(text);
            }
        }
        let logs: Vec<String> = logs.into_iter().collect::<Option<_>>()?;
        let has_course = logs.iter().any(|log| log.lines().count() >= MIN_SAMPLES);
        has_course.then(|| course(&logs, self.interval.as_secs_f64()))
    }
}

/// A line has the milliseconds at the end of a sample, KiB/s, the direction, and more.
fn course(logs: &[String], interval: f64) -> Vec<(f64, f64)> {
    let longest_sample =
        (MAX_LATE_INTERVALS * interval).max(LONGEST_SLEEP_SECONDS + 2.0 * interval);
    let mut bytes_by_interval: Vec<f64> = Vec::new();
    let mut last_end: f64 = 0.0;
    for log in logs {
        let mut previous_end_by_direction = [0.0; 3];
        for line in log.lines() {
            let fields =
                Vec::from_iter(line.split(',').map_while(|it| it.trim().parse::<u64>().ok()));
            let [milliseconds, kib_per_second, direction, ..] = fields[..] else { continue };
            let Some(previous_end) = previous_end_by_direction.get_mut(direction as usize) else {
                continue;
            };
            let end = milliseconds as f64 / 1e3;
            let is_stall = end - *previous_end > longest_sample;
            let start = if is_stall { end - interval } else { *previous_end };
            *previous_end = end;
            last_end = last_end.max(end);

            let reached = (start / interval) as usize..(end / interval).ceil() as usize;
            bytes_by_interval.resize(bytes_by_interval.len().max(reached.end), 0.0);
            for at in reached {
                let overlap = end.min((at + 1) as f64 * interval) - start.max(at as f64 * interval);
                bytes_by_interval[at] += kib_per_second as f64 * 1024.0 * overlap.max(0.0);
            }
        }
    }
    // The jobs' last samples end at different times, so the last interval lacks some.
    bytes_by_interval.truncate(((last_end / interval) as usize).saturating_sub(1));
    bytes_by_interval.into_iter().map(|bytes| (bytes, interval)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jobs_and_directions_add_up_and_a_stall_is_empty() {
        let steady = "1000, 1, 0, 0, 0\n1000, 2, 1, 0, 0\n3000, 1, 0, 0, 0\n3000, 2, 1, 0, 0\n";
        let stalling = "1000, 10, 0, 0, 0\n5000, 20, 0, 0, 0\n6000, 1, 0, 0, 0\n";
        let course = course(&[steady.into(), stalling.into()], 1.0);
        let kib = Vec::from_iter(course.iter().map(|(bytes, _)| bytes / 1024.0));
        assert_eq!(kib, [13.0, 3.0, 3.0, 0.0, 20.0]);
    }

    #[test]
    fn a_late_first_sample_is_no_stall() {
        let course = course(&["250, 50, 0\n280, 50, 0\n300, 50, 0\n".into()], 0.02);
        assert!(course.len() > 10 && course.iter().all(|(bytes, _)| (bytes - 1024.0).abs() < 1e-6));
    }
}
