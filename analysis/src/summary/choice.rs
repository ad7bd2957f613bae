//! What `adaptive` chose at a point.

use std::fmt;

use super::Point;
use crate::words::distinct;

/// The way and the limit that wrote the most bytes in the most runs.
pub(crate) struct Choice<'a> {
    pub(crate) way: &'a str,
    pub(crate) limit: Option<u32>,
    /// The runs that made this choice. A run records only its most used one.
    pub(crate) runs: usize,
    /// The mean share of the bytes that went this way, in those runs.
    pub(crate) share: Option<f64>,
}

impl<'a> Point<'a> {
    pub(crate) fn choice(&self) -> Option<Choice<'a>> {
        let made = Vec::from_iter(self.measured_runs().filter_map(|run| {
            Some(((run.chosen_way.as_deref()?, run.chosen_limit), run.chosen_share))
        }));
        let choices = distinct(made.iter().map(|&(choice, _)| choice)).into_iter().map(|choice| {
            let agreeing = Vec::from_iter(made.iter().filter(|(other, _)| *other == choice));
            let total: Option<f64> = agreeing.iter().map(|(_, share)| *share).sum();
            let (way, limit) = choice;
            let runs = agreeing.len();
            Choice { way, limit, runs, share: total.map(|total| total / runs as f64) }
        });
        let share = |choice: &Choice| choice.share.unwrap_or(0.0);
        choices.max_by(|a, b| a.runs.cmp(&b.runs).then(share(a).total_cmp(&share(b))))
    }
}

/// As the variant of a target with that strategy is named: `workqueue-2`.
impl fmt::Display for Choice<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.limit {
            Some(limit) => write!(out, "{}-{limit}", self.way),
            None => write!(out, "{}", self.way),
        }
    }
}
