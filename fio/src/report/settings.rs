//! A reported job's settings as columns. Nothing is stated that the report leaves open or belies.

use std::collections::BTreeMap;

use pmbench_schema::Run;

use super::Output;
use super::job::JobReport;
use crate::units;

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

/// The options that decide a column, and what empties that column. It says whether it was filled.
type Column = (&'static [&'static str], fn(&mut Run) -> bool);
const COLUMNS: [Column; 13] = [
    (&["rw"], |row| !std::mem::take(&mut row.rw).is_empty()),
    (&["bs"], |row| row.bs_bytes.take().is_some()),
    (&["size"], |row| row.size_bytes.take().is_some()),
    (&["numjobs"], |row| row.numjobs.take().is_some()),
    (&["numa_cpu_nodes"], |row| !std::mem::take(&mut row.numa).is_empty()),
    (&["sync"], |row| !std::mem::take(&mut row.sync).is_empty()),
    (&["direct", "buffered"], |row| row.direct.take().is_some()),
    (&["fsync"], |row| row.fsync.take().is_some()),
    (&["fdatasync"], |row| row.fdatasync.take().is_some()),
    (&["invalidate"], |row| row.invalidate.take().is_some()),
    (&["rwmixread", "rwmixwrite", "rw"], |row| row.rwmixread.take().is_some()),
    (&["runtime"], |row| row.runtime_s.take().is_some()),
    (&["ramp_time"], |row| row.ramp_time_s.take().is_some()),
];

pub struct Settings {
    /// The engine and the other columns that describe a job.
    pub columns: Run,
    /// The options that are in no column.
    pub others: BTreeMap<String, String>,
    /// `group_reporting` has added up different jobs. fio gives them the first one's name and the
    /// last one's options.
    pub is_of_several_jobs: bool,
    /// The options for which several `[global]` sections give different values.
    pub open: Vec<String>,
    /// Whether the report has the job's options at all.
    pub are_reported: bool,
}

impl Output {
    /// For the clones of one job.
    pub fn settings(&self) -> Settings {
        let first = &self.jobs[0];
        let is_of_several_jobs = self.is_of_several_jobs();
        let mut columns =
            if first.has_options && !is_of_several_jobs { self.columns() } else { Run::default() };
        let mut open = Vec::from_iter(first.open_options.iter().map(|(key, _)| key.clone()));
        open.retain(|key| !IDLE_OPTIONS.contains(&key.as_str()));
        let is_open = |key: &str| open.iter().any(|open| open == key);
        for (keys, empty) in COLUMNS {
            if keys.iter().any(|key| is_open(key)) {
                empty(&mut columns);
            }
        }
        if first.has_options && !first.may_be_group() {
            columns.numjobs = self.jobs.len().try_into().ok();
        }

        let own_engine = first.own_options.as_ref().and_then(|own| own.last("ioengine"));
        let may_differ = is_of_several_jobs && own_engine.is_some();
        columns.engine = match first.job.text("ioengine") {
            _ if !first.has_options || is_open("ioengine") || may_differ => "fio".into(),
            None if self.number < (2, 10) => "fio:sync".into(),
            _ => format!("fio:{}", first.job.engine()),
        };

        let settings = first.job.settings.iter().filter(|_| first.has_options);
        let mut others = BTreeMap::from_iter(settings.map(|it| (it.key.clone(), it.text().into())));
        others.extend(first.open_options.iter().cloned());
        others.retain(|key, _| !IDLE_OPTIONS.contains(&key.as_str()));
        for (keys, empty) in COLUMNS {
            if empty(&mut columns.clone()) {
                others.retain(|key, _| !keys.contains(&key.as_str()));
            }
        }
        open.retain(|key| others.contains_key(key));
        Settings { columns, others, is_of_several_jobs, open, are_reported: first.has_options }
    }

    fn columns(&self) -> Run {
        let first = &self.jobs[0];
        let job = &first.job;
        let mut row = job.columns();
        row.numa = job.text("numa_cpu_nodes").unwrap_or("any").into();
        if !self.jobs.iter().all(|clone| clone.fits_directions(job)) {
            (row.rw, row.rwmixread) = (String::new(), None);
        }
        if !self.jobs.iter().all(|clone| clone.fits_block_size(job)) {
            row.bs_bytes = None;
        }
        if job.text("ramp_time").is_some_and(|text| units::time(text).is_none()) {
            row.ramp_time_s = None;
        }
        if !self.knows_numjobs(first) {
            row.numjobs = None;
        }
        row
    }

    /// Before fio 3.4, a `numjobs` in `[global]` is left out.
    fn knows_numjobs(&self, report: &JobReport) -> bool {
        match report.job.get("numjobs") {
            Some(_) => report.job.count("numjobs").is_some(),
            None => self.number >= (3, 4),
        }
    }

    fn is_of_several_jobs(&self) -> bool {
        let first = &self.jobs[0];
        if !first.has_options || !first.may_be_group() {
            return false;
        }
        let is_open = first.open_options.iter().any(|(key, _)| key == "numjobs");
        let has_more_threads =
            first.has_more_threads_than(first.job.numjobs) && self.knows_numjobs(first) && !is_open;
        let last_name = first.own_options.as_ref().and_then(|own| own.last("name"));
        // fio cuts a long name short.
        let has_other_name = last_name.is_some_and(|name| !name.starts_with(&first.name));
        let did_other_work =
            !first.fits_directions(&first.job) || !first.fits_block_size(&first.job);
        has_more_threads || has_other_name || (did_other_work && first.has_group_reporting())
    }
}
