//! The program's recovery, as the tester's subject.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Result, bail};
use pmbench_model::{CrashImage, Digest};
use pmbench_native::{Detail, Ending, Sink};
use pmbench_rules::failure::{History, Reading};
use pmbench_tester::{Isolation, Outcome, Recovery, Subject};
use pmbench_trace::{Event, Owner, Record, Stack, Symbol};

use super::pool::Pool;
use super::shell::{Finished, Shell};
use crate::places::Places;

pub(super) struct Recoverer<'a> {
    pub(super) shell: &'a Shell,
    pub(super) command: &'a str,
    /// Of the runs whose stores the images may have or lack.
    pub(super) histories: Vec<&'a History>,
    /// Whether its own stores may be lost too, and bring back what they have overwritten.
    pub(super) may_crash: bool,
    pub(super) on_recovery: &'a (dyn Fn() + Sync),
    pub(super) only_at: Option<&'a HashSet<u64>>,
    pub(super) known: Mutex<HashMap<Digest, Arc<Recovered>>>,
}

pub(super) struct Recovered {
    pub(super) outcome: Outcome<String>,
    pub(super) log: String,
    /// None if it may have read the file unseen.
    pub(super) reading: Option<Reading>,
    /// Those of its stores.
    pub(super) stacks: BTreeSet<Stack>,
}

struct Watcher<'a> {
    recoverer: &'a Recoverer<'a>,
    reading: Reading,
    stacks: BTreeSet<Stack>,
}

impl Sink for Watcher<'_> {
    fn take(&mut self, record: &Record, owner: Owner) -> Result<()> {
        self.reading.step(record, owner, &|word| self.recoverer.matters(word));
        self.stacks.extend(matches!(record.event, Event::Store { .. }).then_some(record.stack));
        Ok(())
    }
}

impl<'a> Recoverer<'a> {
    /// For single images, of which no more is asked than their state.
    pub(super) fn plain(shell: &'a Shell, command: &'a str) -> Self {
        let (histories, known) = Default::default();
        Self {
            shell,
            command,
            histories,
            may_crash: false,
            on_recovery: &|| (),
            only_at: None,
            known,
        }
    }

    pub(super) fn matters(&self, word: u64) -> bool {
        self.histories.iter().any(|history| history.has_changed(word))
    }

    pub(super) fn recovered(&self, image: Digest) -> Option<Arc<Recovered>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner).get(&image).cloned()
    }

    fn outcome(&self, finished: &Finished, image: &CrashImage) -> Result<Outcome<String>> {
        let complaint = || format!("it {}", finished.complaint().unwrap_or_default());
        Ok(match &finished.ending {
            Ending::Success => Outcome::State(finished.output.clone()),
            Ending::Untraceable { stack, .. } => {
                let place = Places(&self.shell.tracer).location(*stack).short();
                bail!("`recover` {} ({place})", finished.complaint().unwrap_or_default())
            }
            Ending::Status(126 | 127) => bail!("`recover` cannot be run: {}", complaint()),
            // There is nothing to recover yet.
            _ if image.length() == 0 => Outcome::State(String::new()),
            Ending::Status(_) => Outcome::Error(complaint()),
            _ => Outcome::Crash(complaint()),
        })
    }
}

impl Subject for Recoverer<'_> {
    type State = String;

    const HAS_EXACT_READS: bool = true;

    /// Each recovery has a process and a file of its own, so all are clean.
    fn recover(&self, image: &CrashImage, _: Isolation) -> Result<Recovery<String>> {
        let mut watcher =
            Watcher { recoverer: self, reading: Reading::default(), stacks: BTreeSet::new() };
        let pool = Pool::new(&self.shell.home, image)?;
        let finished =
            self.shell.run(self.command, &pool, Detail::Reads { pauses: 0 }, &mut watcher)?;
        let (outcome, seen) = (self.outcome(&finished, image)?, &finished.seen);
        let is_seen = (seen.has_mapped || image.length() == 0)
            && !seen.has_mapped_privately
            && seen.obstacles().is_empty();
        let reading = is_seen.then(|| watcher.reading.finish());
        let reads = reading.as_ref().map(|reading| {
            let mut bytes = reading.bytes.clone();
            bytes.extend(self.may_crash.then_some(&reading.overwritten));
            bytes
        });
        let recovered = Recovered {
            outcome: outcome.clone(),
            log: finished.log.clone(),
            reading,
            stacks: watcher.stacks,
        };
        self.known
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(image.digest())
            .or_insert(Arc::new(recovered));
        (self.on_recovery)();
        Ok(Recovery { outcome, reads, log: finished.log })
    }

    fn is_crashed_at(&self, event: u64) -> bool {
        self.only_at.is_none_or(|events| events.contains(&event))
    }

    fn own_frame<'a>(&self, stack: &'a [Symbol]) -> Option<&'a Symbol> {
        self.shell.tracer.code().own_frames(stack).first().copied().or(stack.first())
    }
}
