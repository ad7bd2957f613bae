//! Threads, told apart although their numbers are reused.

use std::fs;

use pmbench_host::process::children_of;
use procfs::process::Process;
use serde::{Deserialize, Serialize};

use crate::Task;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(super) pid: i32,
    pub(super) tid: i32,
    /// In [`ticks`].
    pub(super) started: u64,
}

impl Identity {
    /// `None` once it has ended. The first thread stands for its process while any other runs.
    pub(crate) fn of(Task { pid, tid }: Task) -> Option<Self> {
        let stat = Process::new(pid).ok()?.task_from_tid(tid).ok()?.stat().ok()?;
        (stat.state != 'Z' || stat.num_threads > 1).then_some(Self {
            pid,
            tid,
            started: stat.starttime,
        })
    }

    pub(super) fn task(self) -> Task {
        Task { pid: self.pid, tid: self.tid }
    }

    pub(crate) fn is_alive(self) -> bool {
        Self::of(self.task()) == Some(self)
    }
}

/// Since boot.
pub(super) fn ticks() -> u64 {
    let now = nix::time::ClockId::CLOCK_BOOTTIME.now().map(std::time::Duration::from);
    now.unwrap_or_default().as_millis() as u64 * procfs::ticks_per_second() / 1000
}

/// The threads of a thread's process, and of all its descendants.
pub(super) fn relatives(task: Task) -> Vec<Identity> {
    let (mut found, mut pids) = (Vec::new(), vec![task.pid]);
    while let Some(pid) = pids.pop() {
        for entry in fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten() {
            let tid = entry.file_name().to_str().and_then(|name| name.parse().ok());
            found.extend(tid.and_then(|tid| Identity::of(Task { pid, tid })));
        }
        pids.extend(children_of(pid as u32).into_iter().map(|child| child as i32));
    }
    found
}
