//! The CPU time of the workload's own processes within the window.

use std::time::Duration;

use anyhow::Result;
use pmbench_collectors::Reading;
use pmbench_host::process::FamilyClock;

use super::Workload;

/// A failure costs this one value, and never the run.
pub(super) struct OwnTime {
    clock: Result<FamilyClock>,
    at_opening: Result<Duration>,
}

impl OwnTime {
    /// Before the load starts, so that it finds all orphans.
    pub(super) fn start() -> Self {
        Self { clock: FamilyClock::start(), at_opening: Ok(Duration::ZERO) }
    }

    /// A command has its process only once the window is open.
    pub(super) fn follow(&mut self, workload: &dyn Workload) {
        if let (Ok(clock), Some(root)) = (&mut self.clock, workload.root_pid()) {
            clock.follow(root);
        }
    }

    pub(super) fn keep_up(&mut self) {
        if let Ok(clock) = &mut self.clock {
            clock.reap_orphans();
        }
    }

    pub(super) fn open_window(&mut self) {
        if let Ok(clock) = &self.clock {
            self.at_opening = clock.read();
        }
    }

    /// In seconds.
    pub(super) fn close_window(self) -> Reading {
        let seconds = || {
            let at_close = self.clock?.read()?;
            anyhow::Ok(at_close.saturating_sub(self.at_opening?).as_micros() as f64 / 1e6)
        };
        seconds().map_err(|error| format!("the workload's own CPU time is not known: {error:#}"))
    }
}
