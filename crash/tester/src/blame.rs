//! Narrows what a crash image has lost down to the stores that matter.

use anyhow::Result;
use pmbench_model::{Choice, FailurePoint, Pending};
use pmbench_report::{Frame, LossReason, Lost};
use pmbench_trace::{Medium, Stack, Stacks, Symbol};

use crate::explore::Exploration;
use crate::{Outcome, Recovery, Subject};

const MAX_PROBES: usize = 24;
/// Each of these may cost a boot or a time-out.
const MAX_CRASHING_PROBES: usize = 4;
const MAX_STACKS: usize = 8;

pub(crate) struct Blame {
    pub(crate) lost: Vec<Lost>,
    /// Of the first lost store or, if none was lost, of the last one made.
    pub(crate) stack: Vec<Symbol>,
}

pub(crate) fn blame<S: Subject>(
    exploration: &Exploration<S>,
    (at, image, recovery): (&FailurePoint, &Choice, &Recovery<S::State>),
    stacks: &Stacks,
) -> Result<Blame> {
    let mut units = at.incomplete(image);
    // A line that the recovery did not read has no part in its outcome.
    if let Some(read) = &recovery.reads {
        units.retain(|&unit| at.units()[unit].is_read(read));
    }
    let budget = if matches!(recovery.outcome, Outcome::Crash(_)) {
        MAX_CRASHING_PROBES
    } else {
        MAX_PROBES
    };
    let still_shows = |kept: &[usize]| {
        Ok(exploration.probe(at, &at.losing_only(image, kept))?.is_like(&recovery.outcome))
    };
    let units = minimize(units, budget, still_shows)?;
    let lost = units
        .iter()
        .flat_map(|&unit| at.lost(image, unit).map(move |store| (at.units()[unit].medium, store)));
    let mut lost = Vec::from_iter(lost);
    lost.sort_by_key(|(_, store)| store.order);
    let last = || at.units().iter().flat_map(|unit| &unit.stores).max_by_key(|store| store.order);
    let stack = lost
        .first()
        .map(|&(_, store)| store)
        .or_else(last)
        .map_or(at.site.stack, |store| store.stack);
    Ok(Blame { lost: group(&lost, stacks), stack: stacks.symbols(stack) })
}

/// Drops ever smaller parts for as long as the rest still shows the outcome.
fn minimize(
    mut units: Vec<usize>,
    mut budget: usize,
    still_shows: impl Fn(&[usize]) -> Result<bool>,
) -> Result<Vec<usize>> {
    let mut part = units.len().div_ceil(2);
    while part > 0 {
        let mut start = 0;
        while start < units.len() && units.len() > part && budget > 0 {
            let rest = [&units[..start], &units[units.len().min(start + part)..]].concat();
            budget -= 1;
            if still_shows(&rest)? { units = rest } else { start += part }
        }
        part = if part == 1 { 0 } else { part.min(units.len()).div_ceil(2) };
    }
    Ok(units)
}

pub(crate) fn why(medium: Medium, store: &Pending) -> LossReason {
    match medium {
        Medium::Disk => LossReason::InDiskCache,
        Medium::Pm if store.non_temporal => LossReason::NonTemporalNotFenced,
        Medium::Pm if store.is_bound => LossReason::NotFenced,
        Medium::Pm => LossReason::NotFlushed,
    }
}

fn group(stores: &[(Medium, &Pending)], stacks: &Stacks) -> Vec<Lost> {
    // An unrolled loop has several instructions, and one caller.
    let key = |stack: Stack| {
        let function = stacks.symbols(stack).into_iter().next().map(|symbol| symbol.function);
        (function, Vec::from_iter(stacks.addresses(stack).skip(1)))
    };
    let mut groups = Vec::<(_, Lost)>::new();
    for &(medium, store) in stores {
        let (key, why) = (key(store.stack), why(medium, store));
        if let Some((_, lost)) =
            groups.iter_mut().find(|(other, lost)| *other == key && lost.why == why)
        {
            lost.bytes += u64::from(store.bytes);
        } else if groups.len() < MAX_STACKS {
            let stack = stacks.symbols(store.stack).into_iter().map(Frame).collect();
            let (Pending { event, address, bytes, .. }, medium) = (*store, medium.name().into());
            groups.push((key, Lost { medium, event, address, bytes: bytes.into(), why, stack }));
        }
    }
    groups.into_iter().map(|(_, lost)| lost).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_units_that_matter_remain() {
        for needed in [&[37][..], &[0, 63], &[5, 6, 7]] {
            let shows = |kept: &[usize]| Ok(needed.iter().all(|unit| kept.contains(unit)));
            assert_eq!(minimize((0..64).collect(), MAX_PROBES, shows).unwrap(), needed);
            assert!(minimize((0..64).collect(), 1, shows).unwrap().len() >= 32);
        }
    }
}
