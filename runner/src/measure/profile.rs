//! The profile of a run, if the sweep takes one.

use std::time::{Duration, Instant};

use anyhow::Result;
use pmbench_collectors::Activity;
use pmbench_profile::{Profile, Recording};
use pmbench_schema::ProfileRow;

use super::record::one_line;

/// The profile and the CPU time may differ by this part, beyond what chance explains.
const MAX_DIFFERENCE: f64 = 0.1;

/// An activity during which a recording, if there is one, keeps up with its samples.
pub(super) struct Recorded<'a> {
    pub(super) activity: &'a mut dyn Activity,
    pub(super) recording: Option<&'a mut Recording>,
    /// Whether the samples count, which those of a ramp do not.
    pub(super) is_window: bool,
}

impl Activity for Recorded<'_> {
    fn begin(&mut self) -> Result<()> {
        if let (Some(recording), true) = (&mut self.recording, self.is_window) {
            recording.open_window();
        }
        self.activity.begin()
    }

    fn sleep(&mut self, limit: Duration) -> Result<bool> {
        let Some(recording) = &mut self.recording else { return self.activity.sleep(limit) };
        let start = Instant::now();
        recording.keep_up();
        self.activity.sleep(limit.saturating_sub(start.elapsed()).min(Recording::MAX_PAUSE))
    }
}

/// Other programs have chosen the names, so they are made safe for a spreadsheet.
pub(super) fn rows(profile: &Profile, run: u32) -> Vec<ProfileRow> {
    let stored = |row: &ProfileRow| ProfileRow {
        run,
        name: one_line(&row.name),
        object: one_line(&row.object),
        ..*row
    };
    profile.rows.iter().map(stored).collect()
}

/// Each reason why the profile does not explain all of `cpu_seconds`, with its remedy.
pub(super) fn gaps(profile: &Profile, cpu_seconds: Option<f64>, tick_seconds: f64) -> Vec<String> {
    let mut gaps = profile.gaps.clone();
    let Some(busy) = cpu_seconds.filter(|_| gaps.is_empty()) else { return gaps };
    // Both are counts of samples. This is three deviations of the coarser count.
    let chance = 3.0 * (busy.max(profile.cpu_seconds) * tick_seconds).sqrt();
    if (profile.cpu_seconds - busy).abs() > MAX_DIFFERENCE * busy + chance {
        gaps.push(format!(
            "the profile has {:.2} s of CPU time, and /proc/stat {busy:.2} s; \
             docs/reference/measure/cpu-time.md says which time each of them misses",
            profile.cpu_seconds
        ));
    }
    gaps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_is_a_gap_only_beyond_chance() {
        let has_gap = |sampled: f64, busy: f64| {
            let profile = Profile { rows: Vec::new(), cpu_seconds: sampled, gaps: Vec::new() };
            !gaps(&profile, Some(busy), 0.01).is_empty()
        };
        assert!(!has_gap(0.02, 0.05) && !has_gap(95.0, 100.0));
        assert!(has_gap(80.0, 100.0) && has_gap(2.0, 1.0));
    }
}
