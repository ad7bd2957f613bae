//! What a report says about the runs, the recoveries and their limits.

use std::collections::HashSet;

use pmbench_report::{Report, Status};
use pmbench_schema::text::count;

use super::examine::Tally;

/// What the runs of a program with threads have covered.
#[derive(Default)]
pub(super) struct Interleavings {
    pub(super) threads: u32,
    pub(super) runs: u64,
    pub(super) distinct: HashSet<u64>,
    /// The runs that were not made, since the time had ended.
    pub(super) unreached_runs: u64,
}

pub(super) fn add_coverage(
    report: &mut Report,
    tally: &Tally,
    Interleavings { threads, runs, distinct, unreached_runs }: &Interleavings,
) {
    let counts = [
        ("threads", u64::from(*threads).max(1)),
        ("runs", *runs),
        ("interleavings", distinct.len() as u64),
        ("harmless_races", tally.harmless_races.len() as u64),
    ];
    report.counts = counts.map(|(name, number)| (name.into(), number)).into();
    let checked =
        Vec::from_iter(report.tests.iter_mut().filter(|test| test.status == Status::Checked));
    for test in checked {
        let left_out = test.coverage.spared_recoveries + test.coverage.unreached_recoveries;
        test.coverage.capped |= left_out > 0 || *unreached_runs > 0;
    }
    let remarks = [
        (
            *threads > 1,
            format!(
                "Up to {threads} threads ran at once. pmbench checked {} of these threads, found in \
             {}; each run but the first paused after stores. Other interleavings were not \
             tested.",
                count(distinct.len(), "interleaving"),
                count(*runs as usize, "run")
            ),
        ),
        (
            *unreached_runs > 0,
            format!(
                "The time limit left out {} that would try further interleavings; raise `--time`.",
                count(*unreached_runs as usize, "run")
            ),
        ),
        (
            !tally.harmless_races.is_empty(),
            format!(
                "The stores from {} count as commits and not as races, since losing one of them \
                 alone did no harm in any checked crash image. This is not a finding.",
                count(tally.harmless_races.len(), "call stack")
            ),
        ),
        (
            tally.has_unseen_reads,
            "The recovery's reads were not traced, since it does not map the pool with \
             MAP_SHARED, or starts a static program. Only the states that it prints were judged."
                .into(),
        ),
    ];
    report
        .remarks
        .extend(remarks.into_iter().filter_map(|(applies, remark)| applies.then_some(remark)));
    add_doubts(report, tally.failing_then.as_deref());
}

/// Says so if the test itself seems to test little. `failing_then` fails without any crash.
pub(super) fn add_doubts(report: &mut Report, failing_then: Option<&str>) {
    if let Some(command) = failing_then {
        let remark = format!(
            "The command `{command}` in `then` fails even without a crash, so it may test \
                 little."
        );
        report.remarks.push(remark);
    }
    let checked = Vec::from_iter(report.tests.iter().filter(|test| test.status == Status::Checked));
    let has_findings = checked.iter().flat_map(|test| &test.operations).any(|it| it.breaks_promise);
    if !checked.is_empty() && checked.iter().all(|test| test.states.len() == 1) && !has_findings {
        report.remarks.push(
            "The recovery prints the same state before, within and after every operation. Have \
             `recover` print the data that the operations change."
                .into(),
        );
    }
}
