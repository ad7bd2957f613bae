//! Where the time of a lab goes.

use std::time::Duration;

use pmbench_schema::text::count;

/// Each part but the boot is summed over all jobs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Times {
    pub whole: Duration,
    pub boot: Duration,
    pub copies: Spent,
    /// Making the file system, and learning about it and its kernel.
    pub preparation: Spent,
    pub traces: Spent,
    pub recoveries: Spent,
    /// The time-outs that have not come again in a clean guest.
    pub stalls: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Spent {
    pub times: usize,
    pub duration: Duration,
}

impl Spent {
    pub(crate) fn add(&mut self, duration: Duration) {
        self.times += 1;
        self.duration += duration;
    }
}

impl Times {
    pub fn sentences(&self) -> String {
        let seconds = |duration: Duration| format!("{:.1} s", duration.as_secs_f64());
        let part = |spent: Spent, noun| {
            format!("{} for {}", seconds(spent.duration), count(spent.times, noun))
        };
        let mut text = format!(
            "The crash test took {}, including {} for the boot. After the boot, all jobs \
             together spent {} on preparation, {}, {} and {}.",
            seconds(self.whole),
            seconds(self.boot),
            seconds(self.preparation.duration),
            part(self.copies, "guest"),
            part(self.traces, "trace"),
            part(self.recoveries, "recovery"),
        );
        if self.stalls > 0 {
            let stalls = count(self.stalls, "time-out");
            text += &format!(
                "\npmbench ignored {stalls}, since the same work finished in a clean guest; this \
                 machine had probably stalled."
            );
        }
        text
    }
}
