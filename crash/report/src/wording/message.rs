//! The message and the fix of a finding, from its details.

use super::{capitalized, shortened};
use crate::{
    BadRead, BrokenPromise, Damage, Details, FileChange, FileUsage, Finding, LaterCrash, Location,
    ReadFault, Role, Rule, Window,
};

impl Finding {
    /// What is wrong, as a sentence without a capital or a full stop.
    pub fn message(&self) -> String {
        let Some(crash) = self.later_crash.map(later_crash) else {
            return self.message_for_one_crash();
        };
        match &self.details {
            // The crashed recovery takes the place of the operation.
            Details::BrokenPromise(broken) if self.rule != Rule::Unrepeatable => {
                format!("{crash} {}", damage(&broken.damage))
            }
            _ => format!("after {crash} {}", self.message_for_one_crash()),
        }
    }

    fn place_in_pm(&self, offset: u64) -> String {
        match &self.file {
            Some(file) => format!("offset {offset:#x} of {file}"),
            None => format!("offset {offset:#x}"),
        }
    }

    fn message_for_one_crash(&self) -> String {
        let file = self.file.as_deref().unwrap_or_default();
        match &self.details {
            Details::Access { offset } => self.rule.meaning_at(&self.place_in_pm(*offset)),
            Details::BadRead(read) => {
                bad_read(read, &self.place_in_pm(read.offset), &self.location)
            }
            Details::BrokenPromise(broken) if self.rule == Rule::Unrepeatable => format!(
                "a crash image of {} had another outcome when it was recovered again in a fresh \
                 process or guest. The first time, {}",
                broken.run,
                broken_promise(broken)
            ),
            Details::BrokenPromise(broken) => broken_promise(broken),
            Details::ProgramEnded { how, .. } => format!("the program {how}"),
            Details::UntracedProgram { why } => {
                format!("a program that the run starts is not traced: {why}")
            }
            Details::UntracedFile { usage } => untraced_file(file, *usage),
            Details::UnsyncedChange { change } => unsynced_change(file, *change),
            Details::StaticPmdk { program } => format!(
                "{program} has libpmemobj built in, so its transactions are not recognised, and its volatile data is judged"
            ),
            Details::TestFailed { reason } => {
                format!("{} could not be checked: {reason}", self.test)
            }
            Details::OnlyWords { message, .. } => message.clone(),
        }
    }

    /// How to mend it, if that is known.
    pub fn fix(&self) -> Option<String> {
        if let Some(story) = &self.story {
            return story.fix();
        }
        if self.is_unlogged {
            let remedy = Rule::UnloggedStore.usual_fix()?;
            return Some(format!("the store's transaction has not logged it; {remedy}"));
        }
        let remedy = match &self.details {
            Details::BadRead(BadRead { fault: ReadFault::Torn, .. }) => {
                "make the whole store persistent before a recovery can reach it".into()
            }
            Details::BadRead(BadRead { fault: ReadFault::Reordered { windows, .. }, .. }) => {
                let windows: Vec<_> = windows.iter().map(window).collect();
                let store = self.location.short();
                format!("flush the store at {store} and fence, {}", windows.join(", or "))
            }
            Details::UntracedFile { usage } => {
                return Some(way_to_test(self.file.as_deref().unwrap_or_default(), *usage));
            }
            Details::OnlyWords { fix, .. } => return Some(fix.clone()).filter(|it| !it.is_empty()),
            _ => return self.rule.usual_fix().map(String::from),
        };
        if self.shows_damage {
            return Some(remedy);
        }
        // Torn data that does no harm is how a checksum looks, unless it is declared.
        Some(remedy + "; if a checksum guards the read, say so with pmbench_checksum_begin")
    }

    /// Its message, with how often it was seen.
    pub(crate) fn statement(&self) -> String {
        match self.count {
            0 | 1 => self.message(),
            times => format!("{} (seen {times} times)", self.message()),
        }
    }

    /// Its statement as a whole sentence.
    pub(crate) fn sentence(&self) -> String {
        let sentence = self.statement().trim_end_matches('.').to_owned() + ".";
        let starts_with_a_name =
            matches!(self.rule, Rule::TestFailed | Rule::StaticPmdk | Rule::UnsyncedChange);
        if starts_with_a_name { sentence } else { capitalized(&sentence) }
    }

    /// What happens at its location.
    pub(crate) fn lead(&self) -> &'static str {
        match self.role {
            Role::LostOrLastStore if self.lost.is_empty() => {
                "no store is lost; the last store before the crash is"
            }
            Role::LostOrLastStore => "lost",
            role => role.words(),
        }
    }

    /// What its image is good for. The message of a broken promise says that itself.
    pub(crate) fn evidence(&self) -> Option<&'static str> {
        if self.event.is_none() || matches!(self.role, Role::LostOrLastStore | Role::Changed) {
            None
        } else if self.shows_damage {
            Some("A crash image shows the damage.")
        } else {
            Some("The crash image of this finding recovers without visible damage.")
        }
    }
}

fn later_crash(LaterCrash { number, checkpoint }: LaterCrash) -> String {
    let ordinal = match number {
        2 => "second",
        3 => "third",
        _ => "further",
    };
    format!("a {ordinal} crash, within the recovery from operation {checkpoint},")
}

fn broken_promise(broken: &BrokenPromise) -> String {
    let BrokenPromise { run, checkpoint, label, .. } = broken;
    let label = if label.is_empty() { String::new() } else { format!(" ({})", shortened(label)) };
    format!("operation {checkpoint}{label} of {run} {}", damage(&broken.damage))
}

/// The rest of a sentence about an operation.
fn damage(damage: &Damage) -> String {
    match damage {
        Damage::RecoveryCrashes { how } => {
            format!("can leave data on which the recovery crashes or hangs: {how}")
        }
        Damage::RecoveryFails { error } => {
            format!("can leave data on which the recovery fails: {error}")
        }
        Damage::NeverStored { missing } => format!("has returned, and a crash loses it: {missing}"),
        Damage::NotDurable { missing } => {
            format!("has returned, and a crash can lose it: {missing}")
        }
        Damage::SeveralFinalStates { states } => {
            format!("has returned, and a crash can leave {states} different states")
        }
        Damage::HalfDone => "can be left half done by a crash".into(),
        Damage::LosesEarlierData { missing } => {
            format!("can lose, in a crash, what was durable before it: {missing}")
        }
        Damage::NewState => "can leave a state that the first crash alone cannot leave".into(),
        Damage::Diverges => {
            "can leave a state that looks sound, but from which the commands of `then` behave as \
             they never do without a crash"
                .into()
        }
    }
}

fn bad_read(read: &BadRead, place: &str, store: &Location) -> String {
    let store = store.short();
    let fault = match &read.fault {
        ReadFault::Race => format!("whose last store, at {store}, may not be persistent"),
        ReadFault::Stale => format!(
            "which is stale: its last store, at {store}, is older than the last two commits"
        ),
        ReadFault::Uncommitted => {
            format!("which is uncommitted: no fence and commit follow its last store, at {store}")
        }
        ReadFault::Torn => {
            format!("and finds a later part of the store at {store} without an earlier part")
        }
        ReadFault::Reordered { kept, .. } => {
            format!("and finds the store at {} without the earlier store at {store}", kept.short())
        }
    };
    format!("the recovery reads {place} at {}, {fault}", read.reader.short())
}

fn untraced_file(file: &str, usage: FileUsage) -> String {
    match usage {
        FileUsage::MappedBesidePm | FileUsage::MappedOutsideFolder => {
            format!(
                "the program maps {file} shared and stores to it, and those stores are not judged"
            )
        }
        FileUsage::SyncedOutsideFolder => {
            format!("the program syncs {file}, which is not on the file system that is crashed")
        }
        FileUsage::Ordinary => format!(
            "the program writes {file} without mapping it, and only a real file system can tell \
             what a crash leaves of that file"
        ),
    }
}

fn way_to_test(file: &str, usage: FileUsage) -> String {
    let way = match usage {
        FileUsage::MappedBesidePm => format!("add `--pm {file}`"),
        FileUsage::MappedOutsideFolder | FileUsage::SyncedOutsideFolder => {
            "have the test put that file into {dir}".into()
        }
        FileUsage::Ordinary => {
            "test the program on a real file system, with `pmbench crash app TEST.toml --on \
             ext4-nvme`"
                .into()
        }
    };
    format!("{way}; if no recovery relies on the file, suppress this with `untraced-file {file}`")
}

fn unsynced_change(file: &str, change: FileChange) -> String {
    let what = match change {
        FileChange::Write => format!("{file} is written without a mapping, and not synced"),
        FileChange::Rename => format!("a file is renamed to {file}, and the folder is not synced"),
        FileChange::Removal => format!("{file} is removed, and its folder is not synced"),
    };
    format!("{what} in time; only a real file system can tell what a crash leaves of that change")
}

fn window(window: &Window) -> String {
    let thread = window.thread.map(|thread| format!(" on thread {thread}")).unwrap_or_default();
    // The start and the end of a process have no place in the code.
    let place = |location: &Location, otherwise: &str| match location.function {
        Some(_) => location.short(),
        None => otherwise.into(),
    };
    let (after, before) =
        (place(&window.after, "the thread's start"), place(&window.before, "the thread's end"));
    format!("after {after} and before {before}{thread}")
}
