//! Changes affinities, and changes them back.

mod journal;
mod thread;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow, ensure};
use nix::errno::Errno;

use journal::{Journal, Pin};
pub(crate) use thread::Identity;

use crate::{Cpus, Task};

/// Undoes what killed accountants have left, and gives the threads with their CPUs.
pub(crate) fn restore_leftovers() -> Vec<(Task, Cpus)> {
    let Some(journal) = Journal::existing() else { return Vec::new() };
    let restore = |pin: Pin| {
        Vec::from_iter(undo(&journal, &pin).into_iter().map(|task| (task, pin.original.clone())))
    };
    journal.abandoned().into_iter().flat_map(restore).collect()
}

/// Dropping it releases all.
pub(crate) struct Pins {
    cpus: Cpus,
    journal: Journal,
    us: Identity,
    held: BTreeMap<Task, Pin>,
    /// Each is tried, and reported, once.
    refused: BTreeSet<Task>,
}

impl Pins {
    pub(crate) fn new(cpus: &Cpus) -> Result<Self> {
        let online = Cpus::online()?;
        ensure!(
            cpus.is_within(&online),
            "cannot pin to {cpus}; choose among this machine's CPUs, {online}"
        );
        let pid = std::process::id() as i32;
        let us =
            Identity::of(Task { pid, tid: pid }).ok_or(anyhow!("cannot read /proc; mount it"))?;
        Ok(Self {
            cpus: cpus.clone(),
            journal: Journal::create()?,
            us,
            held: BTreeMap::new(),
            refused: BTreeSet::new(),
        })
    }

    pub(crate) fn cpus(&self) -> &Cpus {
        &self.cpus
    }

    pub(crate) fn held(&self) -> Vec<Task> {
        self.held.keys().copied().collect()
    }

    pub(crate) fn holds(&self, task: Task) -> bool {
        self.held.contains_key(&task)
    }

    /// False if there is nothing to do.
    pub(crate) fn pin(&mut self, task: Task) -> Result<bool> {
        if self.holds(task) || self.refused.contains(&task) {
            return Ok(false);
        }
        let (Some(thread), Ok(original)) = (Identity::of(task), Cpus::of_thread(task.tid)) else {
            return Ok(false);
        };
        self.refused.insert(task);
        let mut pin = Pin::new(self.us, thread, original, self.cpus.clone());
        self.journal.add(&pin)?;
        match self.cpus.confine_thread(task.tid) {
            Ok(()) => {}
            Err(errno) => {
                self.journal.remove(&pin);
                return match errno {
                    Errno::ESRCH => Ok(false),
                    Errno::EINVAL => {
                        Err(anyhow!("its cpuset has none of these CPUs; choose others"))
                    }
                    _ => Err(anyhow!("{}; run as root or as its user", errno.desc())),
                };
            }
        }
        // A cpuset may have narrowed it.
        pin.pinned = Cpus::of_thread(task.tid).unwrap_or(pin.pinned);
        self.refused.remove(&task);
        self.held.insert(task, pin);
        Ok(true)
    }

    /// Gives its CPUs, unless it has ended or chosen others meanwhile.
    pub(crate) fn release(&mut self, task: Task) -> Option<Cpus> {
        let pin = self.held.remove(&task)?;
        undo(&self.journal, &pin).contains(&task).then_some(pin.original)
    }

    pub(crate) fn note_exit(&mut self, task: Task) {
        self.refused.remove(&task);
        self.release(task);
    }

    /// A new thread or process inherits its parent's pin, and must not keep it.
    pub(crate) fn note_start(&mut self, task: Task, parent: Task) {
        self.note_exit(task);
        let Some(pin) = self.held.get(&parent) else { return };
        // A new process may have threads and children by now.
        let heirs = if task.pid == parent.pid {
            Vec::from_iter(Identity::of(task))
        } else {
            thread::relatives(task)
        };
        for heir in heirs {
            free_heir(&self.journal, pin, heir);
        }
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        self.held().into_iter().for_each(|task| drop(self.release(task)));
    }
}

/// Gives the threads that it has freed: the pinned one, and any that have inherited from it.
fn undo(journal: &Journal, pin: &Pin) -> Vec<Task> {
    let mut freed = Vec::from_iter(free(pin, pin.thread));
    if pin.process.is_some_and(Identity::is_alive) {
        freed.extend(
            thread::relatives(pin.thread.task())
                .into_iter()
                .filter_map(|heir| free_heir(journal, pin, heir)),
        );
    }
    journal.remove(pin);
    freed
}

fn free_heir(journal: &Journal, pin: &Pin, heir: Identity) -> Option<Task> {
    (heir.started >= pin.since && heir != pin.thread && !journal.has(heir))
        .then(|| free(pin, heir))?
}

fn free(pin: &Pin, thread: Identity) -> Option<Task> {
    // The journal is written before a cpuset narrows the pin.
    let is_ours = |now: Cpus| {
        now == pin.pinned || (now.is_within(&pin.pinned) && now.numbers() == pin.narrowed())
    };
    let is_pinned = thread.is_alive() && Cpus::of_thread(thread.tid).is_ok_and(is_ours);
    (is_pinned && pin.original.confine_thread(thread.tid).is_ok()).then(|| thread.task())
}
