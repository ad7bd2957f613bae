//! The CPU time of a process and of all that stem from it.
//!
//! The kernel adds the time of a process that has ended to that of the parent that reaps it. So
//! the time of a family is that of its present members, with what each has reaped. An orphan
//! would take its time away to `init`, so pmbench adopts the orphans while it counts. This costs
//! the processes nothing and needs no privilege, unlike a perf counter or a cgroup.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::sys::prctl::set_child_subreaper;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::signal::Signal;
use nix::sys::time::TimeValLike;
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::time::ClockId;
use nix::unistd::Pid;
use procfs::process::{Process, Stat};

use super::family::{Mark, children_of};
use super::supervisor;

/// A reading holds only if no member came or went meanwhile.
const ATTEMPTS: usize = 100;

/// Counts for one child of pmbench, the root. While it exists, pmbench must start no other
/// child, since that would pass for an orphan.
pub struct FamilyClock {
    /// Our children from before, which are not for this clock to reap.
    earlier_children: BTreeSet<u32>,
    root: Option<u32>,
    /// The time of the orphans that have ended.
    reaped: Duration,
}

impl FamilyClock {
    pub fn start() -> Result<Self> {
        ensure!(
            Path::new("/proc/thread-self/children").exists(),
            "/proc lists no children of processes; use a kernel with CONFIG_PROC_CHILDREN"
        );
        let earlier_children = BTreeSet::from_iter(children_of(std::process::id()));
        set_child_subreaper(true).context("cannot adopt orphans")?;
        Ok(Self { earlier_children, root: None, reaped: Duration::ZERO })
    }

    /// The root may have started before the clock. Its owner leaves it unreaped while it is read.
    pub fn follow(&mut self, root: u32) {
        self.root = Some(root);
    }

    /// Call it now and then, since a process counts as running to others until it is reaped.
    pub fn reap_orphans(&mut self) {
        let only_look = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        if matches!(waitid(Id::All, only_look), Ok(WaitStatus::StillAlive) | Err(Errno::ECHILD)) {
            return;
        }
        for orphan in self.orphans() {
            let is_member = !self.is_of_another_command(orphan);
            let before = time_of_reaped_children();
            let _ = waitpid(as_pid(orphan), Some(WaitPidFlag::WNOHANG));
            if is_member {
                self.reaped += time_of_reaped_children().saturating_sub(before);
            }
        }
    }

    /// The time so far, in user space and in the kernel. It is zero until there is a root.
    pub fn read(&self) -> Result<Duration> {
        for _ in 0..ATTEMPTS {
            let members = self.members();
            let Some(stats) = members.iter().map(|&pid| stat_of(pid)).collect::<Option<Vec<_>>>()
            else {
                continue;
            };
            let total: Duration = stats.iter().map(time_with_reaped_children).sum();
            // Otherwise, one that was reaped meanwhile may count twice, or not at all.
            if members != self.members() || !members.iter().all(|&pid| stat_of(pid).is_some()) {
                continue;
            }
            if let Some(careless) = stats.iter().find(|stat| ignores_its_children(stat)) {
                bail!(
                    "{:?} ignores SIGCHLD, so the kernel drops the time of its children; \
                     `sweep.profile` shows it",
                    careless.comm
                );
            }
            return Ok(self.reaped + total);
        }
        bail!("its processes are hidden, or kept starting and ending; `sweep.profile` shows them")
    }

    /// Those that have ended and are not yet reaped too.
    fn members(&self) -> BTreeSet<u32> {
        let mut unvisited = self.orphans();
        unvisited.retain(|&orphan| !self.is_of_another_command(orphan));
        unvisited.extend(self.root);
        let mut members = BTreeSet::new();
        while let Some(pid) = unvisited.pop() {
            if members.insert(pid) {
                unvisited.extend(children_of(pid));
            }
        }
        members
    }

    fn orphans(&self) -> Vec<u32> {
        let Some(root) = self.root else { return Vec::new() };
        let mut children = children_of(std::process::id());
        children.retain(|child| *child != root && !self.earlier_children.contains(child));
        children
    }

    /// A daemon that an earlier command has left behind may make orphans too.
    fn is_of_another_command(&self, orphan: u32) -> bool {
        let mark_of = |pid: u32| Mark::of(&Process::new(pid as i32).ok()?);
        let (Some(ours), Some(its)) = (supervisor::own_mark(), mark_of(orphan)) else {
            return false;
        };
        ours.covers(its) && Some(its) != self.root.and_then(mark_of)
    }
}

impl Drop for FamilyClock {
    /// The orphans that still run stay our children, so a thread waits for each.
    fn drop(&mut self) {
        let _ = set_child_subreaper(false);
        self.reap_orphans();
        for orphan in self.orphans() {
            let wait = move || while waitpid(as_pid(orphan), None) == Err(Errno::EINTR) {};
            let _ = std::thread::Builder::new().name("reaper".into()).spawn(wait);
        }
    }
}

fn as_pid(pid: u32) -> Pid {
    Pid::from_raw(pid as i32)
}

/// `None` from the moment that its parent begins to reap it.
fn stat_of(pid: u32) -> Option<Stat> {
    Process::new(pid as i32).ok()?.stat().ok().filter(|stat| stat.state != 'X')
}

fn ignores_its_children(stat: &Stat) -> bool {
    stat.sigignore >> (Signal::SIGCHLD as u32 - 1) & 1 == 1
}

fn time_with_reaped_children(stat: &Stat) -> Duration {
    let from_ticks = |ticks: u64| Duration::from_secs(ticks) / procfs::ticks_per_second() as u32;
    // The clock has nanoseconds, but old kernels give none for a process that has ended.
    let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(stat.pid)).and_then(ClockId::now);
    let own = clock.map_or_else(|_| from_ticks(stat.utime + stat.stime), Duration::from);
    own + from_ticks((stat.cutime + stat.cstime) as u64)
}

fn time_of_reaped_children() -> Duration {
    let Ok(usage) = getrusage(UsageWho::RUSAGE_CHILDREN) else { return Duration::ZERO };
    Duration::from_micros((usage.user_time() + usage.system_time()).num_microseconds() as u64)
}
