//! The accounting and pinning of one run.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, bail};
use pmbench_accounting::{Accountant, Area, NoticeKind, Options, Pinning, Row, Scope, Source};
use pmbench_collectors::Count;
use pmbench_host::Cpus;

use super::JobGroup;

pub(super) struct Account(Accountant);

impl Account {
    /// The jobs' memory counts as PM, whatever it is.
    pub(super) fn open(
        pid: u32,
        memories: impl Iterator<Item = Range<u64>>,
        pin: Option<Cpus>,
    ) -> Result<Self> {
        let mut options = Options::new(Scope::Processes(vec![pid as i32]));
        options.areas = memories
            .map(|addresses| Area { pid: pid as i32, addresses, device: "target".into() })
            .collect();
        options.pinning = pin.map(Pinning::to);
        // A sweep that was killed has left its notes.
        Accountant::restore_leftovers();
        Accountant::start(&options).map(Self)
    }

    /// Gives the counts, and whether they lack samples. Fails if the run was not pinned as its row says.
    pub(super) fn close(mut self, team: &JobGroup) -> Result<(Vec<Count>, bool)> {
        let report = self.0.finish();
        let mut changes = std::iter::from_fn(|| self.0.next_change(Duration::ZERO));
        if let Some(refusal) = changes.find(|change| change.what == NoticeKind::Refused) {
            bail!("{}", refusal.message);
        }
        let sum =
            |field: fn(&Row) -> f64| report.processes.iter().map(field).fold(0.0, |a, b| a + b);
        let (load, has_bytes) = (&team.load, report.source != Source::Timer);
        let gaps = &report.gaps;
        let counts = [
            (load.rw.writes(), "writing", sum(|row| row.write_seconds), "s"),
            (load.rw.reads(), "reading", sum(|row| row.read_seconds), "s"),
            (
                load.rw.writes() && has_bytes,
                "written",
                sum(|row| row.written_bytes.unwrap_or(0) as f64),
                "B",
            ),
            (
                load.rw.reads() && has_bytes,
                "read",
                sum(|row| row.read_bytes.unwrap_or(0) as f64),
                "B",
            ),
            (
                matches!(team.account, Some(Some(_))),
                "pinned",
                sum(|row| row.pinned_seconds.unwrap_or(0.0)),
                "s",
            ),
            (true, "lost", gaps.lost_samples as f64, "samples"),
            (gaps.throttles > 0, "throttled", gaps.throttles as f64, "times"),
            (gaps.unreadable_samples > 0, "unreadable", gaps.unreadable_samples as f64, "samples"),
            (gaps.unsized_samples > 0, "unsized", gaps.unsized_samples as f64, "samples"),
        ];
        let counts = counts.into_iter().filter(|(applies, ..)| *applies);
        let counts = counts
            .map(|(_, name, value, unit)| Count::new(format!("account/{name}"), Ok(value), unit));
        let missed =
            gaps.lost_samples + gaps.throttles + gaps.unreadable_samples + gaps.unsized_samples;
        Ok((counts.collect(), missed > 0))
    }
}
