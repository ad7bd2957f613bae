//! `--fail-above`: a comparison as a regression gate.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};

use super::Pairing;
use super::pair::{Pair, Verdict};
use crate::summary::{Summary, common_marks};

/// How many times worse than its baseline a value may be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tolerance(f64);

#[derive(Clone, Copy, Debug)]
pub struct Gate {
    pub tolerance: Tolerance,
    /// Whether the runs must rule a regression out. Otherwise they must only not show one.
    pub is_strict: bool,
}

#[derive(Default)]
pub(crate) struct Judgement {
    /// Empty only if the gate is passed.
    pub(crate) failures: Vec<String>,
    pub(crate) doubts: Vec<String>,
}

impl FromStr for Tolerance {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let digits = text.trim_end_matches(['%', 'x', '×']);
        let number = digits.trim().parse::<f64>().ok().filter(|number| number.is_finite());
        let number = number.context("write a percentage like 10%, or a ratio like 1.1")?;
        let ratio = match &text[digits.len()..] {
            "%" => 1.0 + number / 100.0,
            "x" | "×" => number,
            _ => {
                // Read as a ratio, a 5 that meant 5% would let everything pass.
                ensure!(
                    (1.0..=2.0).contains(&number),
                    "{text} could be a percentage or a ratio; write one like 10% or 3x"
                );
                number
            }
        };
        ensure!(
            ratio >= 1.0,
            "the limit says how much worse a value may be, so it must be at least 0%, or a ratio \
             of 1"
        );
        Ok(Self(ratio))
    }
}

impl fmt::Display for Tolerance {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}%", ((self.0 - 1.0) * 1e6).round() / 1e4)
    }
}

impl Gate {
    pub(crate) fn judge(self, summary: &Summary, pairing: &Pairing) -> Judgement {
        let common = common_marks(&summary.all());
        let settings = summary.loads_differ_in(&summary.all());
        let describe = |pair: &Pair| {
            let (ratio, interval) = pair.ratio.rounded();
            let drivers = pair.differing_drivers().map(|drivers| format!("; {drivers}"));
            format!(
                "the {} of {} is {ratio} times that of {} ({}{})",
                pair.metric.noun(),
                summary.heading(pair.point, &common, &settings),
                summary.label(pair.base),
                interval.map_or("one run, no interval".into(), |interval| format!(
                    "95% interval {interval}"
                )),
                drivers.unwrap_or_default(),
            )
        };
        let tolerance = self.tolerance;
        // The slack is for binary fractions.
        let limit = tolerance.0 * (1.0 + 1e-12);
        let Judgement { mut failures, mut doubts } = Judgement::default();
        for pair in &pairing.pairs {
            let is_beyond = pair.badness() > limit;
            if is_beyond && pair.verdict() != Verdict::NoDifference {
                failures.push(format!("worse by over {tolerance}: {}", describe(pair)));
            } else if self.is_strict
                && let Some(remedy) = remedy_for_doubt(pair, limit)
            {
                failures.push(format!(
                    "may be worse by over {tolerance}: {}; {remedy}",
                    describe(pair)
                ));
            } else if is_beyond {
                doubts.push(format!(
                    "{}, but no difference is shown; raise `sweep.repetitions`",
                    describe(pair)
                ));
            }
        }
        let mut unchecked = pairing.losses.clone();
        if self.is_strict {
            unchecked.extend_from_slice(&pairing.gaps);
        } else {
            doubts.extend_from_slice(&pairing.gaps);
        }
        failures.extend(unchecked.iter().map(|cause| format!("cannot be checked: {cause}")));
        Judgement { failures, doubts }
    }
}

/// `None` if the runs rule out that `pair` is worse than `limit`.
fn remedy_for_doubt(pair: &Pair, limit: f64) -> Option<&'static str> {
    if pair.differing_drivers().is_some() {
        return Some("measure both with the same driver");
    }
    let is_ruled_out = pair.worst_badness().is_some_and(|worst| worst <= limit);
    (!is_ruled_out).then_some("raise `sweep.repetitions`")
}
