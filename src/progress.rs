//! Shows a running sweep: a line for each finished run and, on a terminal, a bar.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use pmbench_runner::{Event, SweepProgress};
use pmbench_schema::units::{format_duration, format_number};
use pmbench_schema::{Run, Status};

use crate::{logging, output};

/// Between two lines of status, where there is no terminal.
pub(crate) const LOG_INTERVAL: Duration = Duration::from_secs(10);
const TEMPLATE: &str = "[{bar:24}] {pos}/{len}, {wide_msg}";

/// The bar has no thread of its own: it draws, and costs CPU time, only on an event.
pub(crate) struct Progress {
    bar: ProgressBar,
}

/// Hidden unless standard error is a terminal.
pub(crate) fn bar() -> ProgressBar {
    let style = ProgressStyle::with_template(TEMPLATE);
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
    hidden_if_logging(ProgressBar::no_length().with_style(style))
}

/// Like [`bar`], for work whose length is not known.
pub(crate) fn spinner() -> ProgressBar {
    hidden_if_logging(ProgressBar::new_spinner())
}

fn hidden_if_logging(bar: ProgressBar) -> ProgressBar {
    if logging::is_on() { ProgressBar::hidden() } else { bar }
}

impl Progress {
    /// Without a bar, for a command that prints to the same terminal.
    pub(crate) fn plain() -> Self {
        Self { bar: ProgressBar::hidden() }
    }

    pub(crate) fn new() -> Self {
        Self { bar: bar() }
    }

    pub(crate) fn show(&self, event: Event) {
        match event {
            Event::Progress { activity, standing } => {
                self.bar.set_message(format!("ETA {}: {activity}", eta(standing.remaining)));
                self.bar.update(|state| {
                    state.set_len(standing.total as u64);
                    state.set_pos(standing.done as u64);
                });
            }
            Event::Finished { label, run, standing: SweepProgress { done, total, remaining } } => {
                let width = total.to_string().len();
                let mut line = format!("[{done:width$}/{total}] {label}: {}", figures(run));
                if self.bar.is_hidden() && done < total && remaining.is_some() {
                    line += &format!(" (ETA {})", eta(remaining));
                }
                self.bar.suspend(|| output::status(line));
            }
            Event::Problem(problem) => self.bar.suspend(|| output::warning(problem)),
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

fn eta(remaining: Option<Duration>) -> String {
    let rounded =
        |time: Duration| format_duration(Duration::from_secs(time.as_secs_f64().ceil() as u64));
    remaining.map_or("unknown".into(), rounded)
}

fn figures(run: &Run) -> String {
    if run.status == Status::Failed {
        return format!("failed: {}", run.error);
    }
    let simulated = if run.simulated { " (simulated)" } else { "" };
    let (per_gib, per_operation) = (format!("J/GiB{simulated}"), format!("µJ/op{simulated}"));
    let mut all = vec![(run.seconds.filter(|_| run.runtime_s.is_none()), "s")];
    all.push((run.lat_mean_ns.filter(|_| run.engine == "chase"), "ns"));
    all.extend(if run.bytes.is_some() {
        [
            (run.bandwidth_gib_s, "GiB/s"),
            (run.cpu_s_per_gib, "s/GiB"),
            (run.energy_j_per_gib, &*per_gib),
        ]
    } else {
        [
            (run.iops, "ops/s"),
            (run.cpu_us_per_op, "µs of CPU time/op"),
            (run.energy_uj_per_op, &*per_operation),
        ]
    });
    let measured =
        all.iter().filter_map(|(value, unit)| Some(format!("{} {unit}", format_number((*value)?))));
    measured.collect::<Vec<_>>().join(", ")
}
