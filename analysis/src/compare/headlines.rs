//! The few findings that a report opens with.

use crate::summary::Summary;
use crate::words::{counted, list};

const MAX_HEADLINES: usize = 5;

#[derive(Clone)]
pub(crate) struct Finding {
    pub(crate) text: String,
    pub(super) news: HeadlineKind,
}

/// What a finding tells, the most telling first.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum HeadlineKind {
    /// A target is shown to be best.
    Winner,
    Overload,
    /// A target is shown to differ from the baseline.
    Difference,
    /// The best value that was measured.
    Record,
    /// No difference is shown, or the runs are too few.
    Nothing,
}

impl Finding {
    pub(super) fn new(news: HeadlineKind, text: String) -> Self {
        Self { text, news }
    }
}

/// Failed runs come first, since they limit all else. Then comes the first of the `verdicts`, and
/// then each kind of news in turn, so that none crowds out the others.
pub(crate) fn headlines(
    summary: &Summary,
    verdicts: &[Vec<String>],
    findings: &[Finding],
) -> Vec<String> {
    let mut headlines = Vec::from_iter(failures(summary));
    headlines.extend(verdicts.first().into_iter().flatten().cloned());
    let of_kind = |news: HeadlineKind| findings.iter().filter(move |finding| finding.news == news);
    let mut kinds = vec![HeadlineKind::Winner, HeadlineKind::Overload, HeadlineKind::Difference];
    // The verdict has told of the overload.
    kinds.retain(|&news| news != HeadlineKind::Overload || verdicts.is_empty());

    let mut chosen = Vec::new();
    for turn in 0..MAX_HEADLINES {
        for (rank, &news) in kinds.iter().enumerate() {
            chosen.extend(of_kind(news).nth(turn).map(|finding| (rank, finding)));
        }
    }
    chosen.truncate(MAX_HEADLINES.saturating_sub(headlines.len()));
    chosen.sort_by_key(|&(rank, _)| rank);
    let shows_nothing = chosen.is_empty() && verdicts.is_empty();
    headlines.extend(chosen.into_iter().map(|(_, finding)| finding.text.clone()));
    // That no target is shown to be best is an answer too, but once is enough.
    if shows_nothing {
        headlines
            .extend(of_kind(HeadlineKind::Nothing).take(1).map(|finding| finding.text.clone()));
    }
    headlines.extend(of_kind(HeadlineKind::Record).map(|finding| finding.text.clone()));
    headlines.truncate(MAX_HEADLINES);
    headlines
}

fn failures(summary: &Summary) -> Option<String> {
    let points = summary.all();
    let failed: usize = points.iter().map(|point| point.failed_runs()).sum();
    let runs = counted(points.iter().map(|point| point.runs.len()).sum(), "run");
    match &summary.failed_targets(&points)[..] {
        _ if failed == 0 => None,
        [] => Some(format!("{failed} of {runs} failed.")),
        targets => Some(format!(
            "{failed} of {runs} failed, so there is no result for {}.",
            list(targets, 4)
        )),
    }
}
