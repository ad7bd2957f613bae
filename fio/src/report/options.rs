//! Which options a reported job had. fio lists those of all `[global]` sections as one, without
//! saying which of them came before the job, so they are held against what the job has done.

use std::collections::BTreeMap;

use super::job::{Direction, JobReport, Side};
use super::json::Pairs;
use crate::{Job, Work};

/// Each line of these adds to the earlier ones.
const ADDING: [&str; 2] = ["filename", "opendir"];
const UNSET: &str = "unset";
/// Only so many values of an option are tried.
const MAX_CANDIDATES: usize = 64;

/// The options of `[global]`, in the order of their last lines. Each has the values that a job
/// may have got, and `None` if it may have got none.
pub(super) struct Globals(Vec<(String, Vec<Option<String>>)>);

impl Globals {
    /// With `has_one_job`, all lines came before the job.
    pub(super) fn new(printed: &Pairs, has_one_job: bool) -> Self {
        let mut by_key: BTreeMap<&str, (usize, Vec<Option<String>>)> = BTreeMap::new();
        let mut is_in_later_section = false;
        for (at, (key, value)) in printed.iter().enumerate() {
            let (place, values) = by_key.entry(key).or_default();
            *place = at;
            match values.last_mut() {
                Some(Some(list)) if ADDING.contains(&key) => *list += &format!(":{value}"),
                _ if has_one_job => *values = vec![Some(value.into())],
                None if is_in_later_section => *values = vec![None, Some(value.into())],
                None => values.push(Some(value.into())),
                Some(_) => {
                    is_in_later_section = true;
                    values.retain(|earlier| earlier.as_deref() != Some(value));
                    values.push(Some(value.into()));
                    values.drain(..values.len().saturating_sub(MAX_CANDIDATES));
                }
            }
        }
        let mut options = Vec::from_iter(by_key);
        options.sort_by_key(|(_, (place, _))| *place);
        Self(options.into_iter().map(|(key, (_, values))| (key.into(), values)).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl JobReport {
    pub(super) fn find_options(&mut self, globals: &Globals) {
        let own = self.own_options.clone().unwrap_or_default();
        let mut chosen: Vec<(String, String)> = Vec::new();
        let mut doubted = Vec::new();
        for (key, values) in &globals.0 {
            chosen.extend(values.last().cloned().flatten().map(|value| (key.clone(), value)));
            if values.len() > 1 && own.last(key).is_none() {
                doubted.push((key, values));
            }
        }
        for (key, value) in own.iter() {
            let is_list = |(earlier, _): &&mut (String, String)| earlier == key;
            match chosen.iter_mut().find(is_list).filter(|_| ADDING.contains(&key)) {
                Some((_, list)) => *list += &format!(":{value}"),
                None => chosen.push((key.into(), value.into())),
            }
        }

        for (key, values) in doubted {
            let with = |value: &Option<String>| {
                let mut options = chosen.clone();
                options.retain(|(other, _)| other != key);
                options.splice(..0, value.clone().map(|value| (key.clone(), value)));
                options
            };
            let fits = |value: &&Option<String>| self.fits(key, &self.job_with(&with(value)));
            let mut possible = Vec::from_iter(values.iter().filter(fits));
            if possible.is_empty() {
                possible.extend(values);
            }
            if possible.len() > 1 {
                let words = possible.iter().map(|value| value.as_deref().unwrap_or(UNSET));
                self.open_options.push((key.clone(), Vec::from_iter(words).join(" or ")));
            }
            chosen = with(possible[possible.len() - 1]);
        }
        self.job = self.job_with(&chosen);
    }

    fn job_with(&self, options: &[(String, String)]) -> Job {
        Job::reported(&self.name, options.iter().map(|(key, value)| (&**key, &**value)))
    }

    /// Whether `job`, as far as its option `key` goes, can have done what is reported.
    fn fits(&self, key: &str, job: &Job) -> bool {
        match key {
            "rw" => self.fits_directions(job) && !self.lacks_a_direction(job),
            "bs" => self.fits_block_size(job),
            "ioengine" => self.fits_engine(job),
            _ => true,
        }
    }

    pub(super) fn fits_directions(&self, job: &Job) -> bool {
        let is_possible = |direction| match direction {
            Direction::Read => job.has_reads() || job.verifies(),
            Direction::Write => job.has_writes(),
            Direction::Trim => job.has_trims() || job.verifies(),
            Direction::Mixed => true,
        };
        job.replays() || self.sides.iter().all(|side| is_possible(side.direction))
    }

    /// A mix shows both directions, unless it has had few operations.
    fn lacks_a_direction(&self, job: &Job) -> bool {
        let is_mix = job.has_reads() && job.has_writes() && (10..=90).contains(&job.read_percent());
        let is_one_of_them = |side: &Side| side.direction != Direction::Mixed && side.ios >= 100;
        is_mix && matches!(&self.sides[..], [only] if is_one_of_them(only))
    }

    /// The count also has the I/Os that were under way at the end, or failed.
    pub(super) fn fits_block_size(&self, job: &Job) -> bool {
        let Some(block) = job.block_bytes() else { return true };
        let unfinished = job.count("iodepth").unwrap_or(1) as f64 * f64::from(job.numjobs);
        self.sides.iter().filter(|side| side.ios > 0).all(|side| {
            let (blocks, ios) = (side.bytes as f64 / block as f64, side.ios as f64);
            (blocks - ios).abs() <= unfinished + 0.1 * ios
        })
    }

    /// The engines for file operations record no total latency.
    fn fits_engine(&self, job: &Job) -> bool {
        let is_off = ["disable_lat", "gtod_reduce"].iter().any(|key| job.flag(key) == Some(true));
        let has_total = self.sides.iter().any(|side| side.total.is_measured());
        is_off || has_total != (job.work() == Work::FileOperations)
    }
}
