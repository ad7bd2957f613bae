//! A job in the terms of a sweep's columns.

use pmbench_schema::Run;

use super::{Job, Work};

impl Job {
    /// The columns that describe the job. One that does not apply to it stays empty.
    pub fn columns(&self) -> Run {
        let mut row = Run {
            numjobs: Some(self.numjobs),
            runtime_s: self.runtime.map(|time| time.as_secs_f64()),
            ramp_time_s: Some(self.ramp_time.as_secs_f64()),
            ..Run::default()
        };
        if self.work() != Work::Bytes {
            return row;
        }
        let interval = |key| match self.get(key) {
            Some(_) => self.count(key)?.try_into().ok(),
            None => Some(0),
        };
        row.sync = self.sync().unwrap_or_default().into();
        row.direct = Some(self.is_direct());
        row.invalidate = Some(self.flag("invalidate").unwrap_or(true));
        // The log of a replay decides the rest.
        if !self.replays() {
            row.rw = self.pattern().into();
            row.bs_bytes = self.block_bytes();
            row.size_bytes = self.size("size");
            row.fsync = interval("fsync");
            row.fdatasync = interval("fdatasync");
            row.rwmixread = (self.has_reads() && self.has_writes()).then(|| self.read_percent());
        }
        row
    }
}
