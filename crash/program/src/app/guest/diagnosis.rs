//! From the fates of a program's calls to what it should do differently.

use std::collections::HashSet;

use pmbench_agent::program::CallKind;
use pmbench_report::{Advice, Fate};

use super::calls::CallAtCrash;

const MAX_MISSING_SYNCS: usize = 3;

/// The files that the recovery looks at, with or without the crash.
pub(super) struct Reads {
    pub(super) read: HashSet<String>,
    pub(super) mapped: HashSet<String>,
}

/// The advice, and the call that it is most about.
type Diagnosis<'m, 'a> = (Vec<Advice>, Option<&'m CallAtCrash<'a>>);

impl Reads {
    /// The least is the likeliest to matter. A log that nobody reads may be lost without harm.
    fn distance(&self, made: &CallAtCrash) -> u8 {
        let names = || [&made.call.path].into_iter().chain(&made.call.to).chain(&made.found_as);
        if names().any(|name| self.read.contains(name)) {
            0
        } else if made.call.kind.changes_names() || names().any(|name| self.mapped.contains(name)) {
            1
        } else {
            2
        }
    }
}

/// `has_returned`: the damage is that an operation can be lost after its return.
pub(super) fn diagnose<'m, 'a>(
    all: &'m [CallAtCrash<'a>],
    reads: &Reads,
    has_returned: bool,
) -> Diagnosis<'m, 'a> {
    let mut lost = Vec::from_iter((0..all.len()).filter(|&at| all[at].fate == Fate::Lost));
    let nearest = lost.iter().map(|&at| reads.distance(&all[at])).min();
    lost.retain(|&at| Some(reads.distance(&all[at])) == nearest);
    let is_mapping = |made: &&CallAtCrash| {
        made.call.kind == CallKind::Map && !made.is_synced && reads.distance(made) < 2
    };
    let mapping = all.iter().rfind(is_mapping);

    if let Some(synced) = lost.iter().map(|&at| &all[at]).find(|made| made.is_synced) {
        return (vec![Advice::FileSystemLoses { call: synced.as_reported() }], Some(synced));
    }
    let diagnosis = match (has_returned, mapping) {
        (true, Some(_)) if nearest != Some(0) => None,
        (true, _) => missing_before_return(all, &lost),
        (false, _) => published_without_data(all, &lost)
            .or_else(|| missing_order(all, &lost, reads))
            .or_else(|| missing_step(all, &lost, reads)),
    };
    let of_mapping = || {
        let advice = mapping.map(|made| Advice::SyncMapping { path: made.call.path.clone() });
        (Vec::from_iter(advice), mapping)
    };
    diagnosis.unwrap_or_else(of_mapping)
}

fn sync(after: &CallAtCrash, before: Option<&CallAtCrash>) -> Advice {
    Advice::Sync { after: after.as_reported(), before: before.map(CallAtCrash::as_reported) }
}

/// The rename or the link that puts the file of an earlier call in its place.
fn publication<'m, 'a>(all: &'m [CallAtCrash<'a>], at: usize) -> Option<&'m CallAtCrash<'a>> {
    all[at + 1..]
        .iter()
        .find(|later| later.call.to.is_some() && later.call.file == all[at].call.file)
}

fn missing_before_return<'m, 'a>(
    all: &'m [CallAtCrash<'a>],
    lost: &[usize],
) -> Option<Diagnosis<'m, 'a>> {
    // A file that is lost with its name needs a sync of its data too.
    let is_in_lost_file = |made: &CallAtCrash| {
        let has_lost_name =
            |&at: &usize| all[at].call.kind.changes_names() && all[at].call.file == made.call.file;
        made.call.kind == CallKind::Write && !made.is_synced && lost.iter().any(has_lost_name)
    };
    let is_removed = |made: &CallAtCrash| {
        all.iter().any(|it| it.call.kind == CallKind::Remove && it.call.file == made.call.file)
    };
    let mut places =
        Vec::from_iter((0..all.len()).filter(|at| {
            lost.contains(at) || (is_in_lost_file(&all[*at]) && !is_removed(&all[*at]))
        }));
    // One sync after the last change to a file or a folder serves all.
    let mut targets = HashSet::new();
    places.reverse();
    places.retain(|&at| targets.insert(all[at].call.dirty_inode()));
    places.truncate(MAX_MISSING_SYNCS);
    places.reverse();
    let before = |at: usize| publication(all, at).filter(|_| all[at].call.kind.changes_data());
    let advice = places.iter().map(|&at| sync(&all[at], before(at))).collect();
    Some((advice, Some(&all[*lost.last()?])))
}

fn overtakes(later: &CallAtCrash, lost: &CallAtCrash) -> bool {
    later.fate == Fate::Kept && later.call.dirty_inode() != lost.call.dirty_inode()
}

/// A file has its final name and lacks its data. That does harm more often than any other loss.
fn published_without_data<'m, 'a>(
    all: &'m [CallAtCrash<'a>],
    lost: &[usize],
) -> Option<Diagnosis<'m, 'a>> {
    lost.iter().rev().find_map(|&at| {
        let kept = publication(all, at).filter(|later| overtakes(later, &all[at]))?;
        Some((vec![sync(&all[at], Some(kept))], Some(&all[at])))
    })
}

/// A change is lost, and a later one to another file or to a folder is kept.
fn missing_order<'m, 'a>(
    all: &'m [CallAtCrash<'a>],
    lost: &[usize],
    reads: &Reads,
) -> Option<Diagnosis<'m, 'a>> {
    lost.iter().rev().find_map(|&at| {
        let overtakers = all[at + 1..].iter().filter(|later| overtakes(later, &all[at]));
        let nearest = overtakers.min_by_key(|later| reads.distance(later));
        let kept = nearest.filter(|later| reads.distance(later) < 2)?;
        Some((vec![sync(&all[at], Some(kept))], Some(&all[at])))
    })
}

/// Some of an operation's changes are there, and others are not.
fn missing_step<'m, 'a>(
    all: &'m [CallAtCrash<'a>],
    lost: &[usize],
    reads: &Reads,
) -> Option<Diagnosis<'m, 'a>> {
    let is_unfinished = |made: &&CallAtCrash| {
        made.is_change() && matches!(made.fate, Fate::Interrupted | Fate::NotMade)
    };
    let missing = lost.first().map(|&at| &all[at]).or(all.iter().find(is_unfinished))?;
    let is_candidate =
        |made: &&CallAtCrash| made.fate == Fate::Kept && (made.is_recent || !made.is_synced);
    let kept = all.iter().rev().filter(is_candidate).min_by_key(|made| reads.distance(made));
    let advice = Advice::OneStep {
        kept: kept.map(CallAtCrash::as_reported),
        missing: missing.as_reported(),
    };
    Some((vec![advice], Some(kept.unwrap_or(missing))))
}

#[cfg(test)]
mod tests {
    use pmbench_agent::program::{FileCall, Identity};

    use super::*;

    fn call(kind: CallKind, path: &str, to: Option<&str>, inode: u64) -> FileCall {
        let file = Identity { inode, birth: None };
        let to = to.map(String::from);
        FileCall { kind, path: path.into(), to, file, folder: 1, ..FileCall::default() }
    }

    /// As in `git commit`, which appends to its log between an object and the branch that names it.
    #[test]
    fn a_file_that_is_published_without_its_data_is_blamed_before_a_later_lost_write() {
        let calls = [
            (call(CallKind::Write, "draft", None, 2), Fate::Lost),
            (call(CallKind::Link, "draft", Some("object"), 2), Fate::Kept),
            (call(CallKind::Write, "log", None, 3), Fate::Lost),
            (call(CallKind::Rename, "branch.lock", Some("branch"), 4), Fate::Kept),
        ];
        let all = Vec::from_iter(calls.iter().map(|(call, fate)| CallAtCrash {
            call,
            fate: *fate,
            is_synced: false,
            is_recent: true,
            found_as: call.to.clone().or((call.path == "draft").then(|| "object".into())),
        }));
        let read = HashSet::from(["object", "log", "branch"].map(String::from));
        let (advice, _) = diagnose(&all, &Reads { read, mapped: HashSet::new() }, false);
        assert_eq!(advice, [sync(&all[0], Some(&all[1]))]);
    }
}
