//! Finds and ends all the processes that stem from a command.
//!
//! Following parents is not enough: a daemon loses its parent, leaves its group and session,
//! closes its files and may rewrite its environment. What it keeps are its resource limits.
//! Linux has ignored `RLIMIT_LOCKS` since 2.4.25, so that limit carries our mark. It needs
//! no privilege, as a cgroup would, and adds nothing to the time of a start.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use procfs::process::{LimitValue, Process, all_processes};

/// The low bits of a mark tell the commands of one pmbench apart.
const COMMAND_BITS: u32 = 16;
/// The range of the higher bits of a mark. It is far from any limit that someone would set.
const RANDOM_PART: Range<u64> = 1 << 45..1 << 46;
/// A process that is stuck in the kernel dies only when it leaves it.
const DEATH_LIMIT: Duration = Duration::from_millis(300);

/// What a process passes on to all that it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mark(pub(super) u64);

impl Mark {
    /// For one start of pmbench, and all that it runs.
    pub(super) fn random() -> Self {
        Self(fastrand::u64(RANDOM_PART) << COMMAND_BITS)
    }

    pub(super) fn is_random(self) -> bool {
        RANDOM_PART.contains(&(self.0 >> COMMAND_BITS))
    }

    /// For one command under this pmbench. Numbers come round again after 65,535 commands.
    pub(super) fn for_command(self, number: u64) -> Self {
        Self(self.0 + 1 + number % ((1 << COMMAND_BITS) - 1))
    }

    /// Whether a process with the mark `other` belongs to this pmbench or command.
    pub(super) fn covers(self, other: Self) -> bool {
        self == other || self.0 == other.0 >> COMMAND_BITS << COMMAND_BITS
    }

    /// From now on, each new child of this process has the mark.
    pub(super) fn put_on(self) -> nix::Result<()> {
        let (_, hard_limit) = getrlimit(Resource::RLIMIT_LOCKS)?;
        setrlimit(Resource::RLIMIT_LOCKS, self.0, hard_limit)
    }

    pub(super) fn of(process: &Process) -> Option<Self> {
        match process.limits().ok()?.max_file_locks.soft_limit {
            LimitValue::Value(value) => Some(Self(value)),
            LimitValue::Unlimited => None,
        }
    }
}

/// A process, those with a mark, and all that descend from either.
#[derive(Clone, Copy)]
pub(super) struct Family {
    pub(super) root: Option<u32>,
    pub(super) mark: Option<Mark>,
}

impl Family {
    /// The members that still run. The caller is never among them.
    pub(super) fn members(self) -> BTreeSet<u32> {
        let mut unvisited = Vec::from_iter(self.root);
        if let Some(mark) = self.mark {
            for process in all_processes().into_iter().flatten().flatten() {
                if Mark::of(&process).is_some_and(|its_mark| mark.covers(its_mark)) {
                    unvisited.push(process.pid as u32);
                }
            }
        }
        let mut members = BTreeSet::new();
        while let Some(pid) = unvisited.pop() {
            let may_be_member = pid > 1 && pid != std::process::id();
            if may_be_member && is_running(pid) && members.insert(pid) {
                unvisited.extend(children_of(pid));
            }
        }
        members
    }

    pub(super) fn signal(self, signal: Signal, is_spared: impl Fn(u32) -> bool) {
        for pid in self.members() {
            if !is_spared(pid) {
                send(pid, signal);
            }
        }
    }

    /// Kills them all, and waits a moment for their end.
    pub(super) fn kill(self) {
        // A stopped process starts no more of them, and its children keep their parent.
        let mut stopped = BTreeSet::new();
        let start = Instant::now();
        loop {
            let newcomers = &self.members() - &stopped;
            for &pid in &newcomers {
                send(pid, Signal::SIGSTOP);
            }
            stopped.extend(&newcomers);
            // Another user's process cannot be stopped, and may fork for ever.
            if newcomers.is_empty() || start.elapsed() > DEATH_LIMIT {
                break;
            }
        }
        for &pid in &stopped {
            log::debug!("killing process {pid}");
            send(pid, Signal::SIGKILL);
        }
        let killed = Instant::now();
        while stopped.iter().any(|&pid| is_running(pid)) && killed.elapsed() < DEATH_LIMIT {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// Kills a process that a child of ours has started, and all its descendants.
pub fn kill_with_descendants(pid: u32) {
    Family { root: Some(pid), mark: None }.kill();
}

/// The children of all threads of a process.
pub fn children_of(pid: u32) -> Vec<u32> {
    let mut children = Vec::new();
    for thread in fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten() {
        let list = fs::read_to_string(thread.path().join("children")).unwrap_or_default();
        children.extend(list.split_whitespace().filter_map(|child| child.parse::<u32>().ok()));
    }
    children
}

/// A zombie has ended, unless it is the first thread of a process whose others go on.
fn is_running(pid: u32) -> bool {
    let stat = i32::try_from(pid).ok().and_then(|pid| Process::new(pid).ok()?.stat().ok());
    stat.is_some_and(|stat| stat.state != 'Z' || stat.num_threads > 1)
}

fn send(pid: u32, signal: Signal) {
    // It may have ended meanwhile.
    let _ = kill(Pid::from_raw(pid as i32), signal);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_covers_its_own_commands_and_nothing_else() {
        let (ours, theirs) = (Mark::random(), Mark::random());
        for number in [0, 1, 65_534, 65_535, u64::MAX] {
            let command = ours.for_command(number);
            assert!(ours.covers(command) && command.covers(command));
            assert!(!command.covers(ours) && !theirs.covers(command));
        }
        assert!(!ours.for_command(0).covers(ours.for_command(1)));
        assert!(!ours.covers(Mark(1024)));
    }
}
