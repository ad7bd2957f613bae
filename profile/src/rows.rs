//! The rows of one kind, of which a run has only so many.

use pmbench_schema::{ProfileKind, ProfileRow};
use rustc_hash::FxHashMap;

use crate::PERIOD_NS;

const MAX_THREADS: usize = 50;
const MAX_FUNCTIONS: usize = 300;
/// The names of C++ templates can have thousands.
const MAX_NAME_CHARACTERS: usize = 400;
/// The row that has the time of all beyond the limit.
const REST: &str = "[other]";

pub(crate) struct Rows {
    kind: ProfileKind,
    /// By name and object.
    samples: FxHashMap<(String, String), u64>,
}

/// To the microsecond.
pub(crate) fn seconds(samples: u64) -> f64 {
    (samples as f64 * PERIOD_NS as f64 / 1e3).round() / 1e6
}

impl Rows {
    pub(crate) fn new(kind: ProfileKind) -> Self {
        Self { kind, samples: FxHashMap::default() }
    }

    pub(crate) fn add(&mut self, name: &str, object: &str, samples: u64) {
        let name = name.chars().take(MAX_NAME_CHARACTERS).collect();
        *self.samples.entry((name, object.into())).or_default() += samples;
    }

    /// The most time first.
    pub(crate) fn finish(self) -> Vec<ProfileRow> {
        let limit = match self.kind {
            ProfileKind::Thread => MAX_THREADS,
            ProfileKind::Function => MAX_FUNCTIONS,
        };
        let mut ranked = Vec::from_iter(self.samples);
        ranked.sort_by(|(a, a_samples), (b, b_samples)| b_samples.cmp(a_samples).then(a.cmp(b)));
        if ranked.len() > limit {
            let rest = ranked.drain(limit..).map(|(_, samples)| samples).sum();
            ranked.push(((REST.into(), String::new()), rest));
        }
        let row = |((name, object), samples)| ProfileRow {
            run: 0,
            kind: self.kind,
            name,
            cpu_seconds: seconds(samples),
            object,
        };
        ranked.into_iter().map(row).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_beyond_the_limit_keeps_its_time_in_one_row() {
        let mut rows = Rows::new(ProfileKind::Thread);
        for number in 1..=60 {
            rows.add(&format!("thread {number}"), "program", number);
        }
        rows.add("thread 1", "program", 99);
        let rows = rows.finish();
        let summary = |row: &ProfileRow| (row.name.clone(), row.cpu_seconds);
        assert_eq!(rows.len(), MAX_THREADS + 1);
        assert_eq!(summary(&rows[0]), ("thread 1".into(), seconds(100)));
        assert_eq!(summary(&rows[MAX_THREADS]), (REST.into(), seconds((2..=11).sum())));
    }
}
