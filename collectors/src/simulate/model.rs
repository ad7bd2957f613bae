//! The power of the simulated machine: a known function of load.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;

use crate::{Collector, CpuTime};

/// Power at the motherboard is `idle_watts + watts_per_load × load`.
#[derive(Clone, Debug)]
pub struct Model {
    pub idle_watts: f64,
    pub watts_per_load: f64,
    /// A file that holds the load as a number. Without one, the load is this
    /// machine's number of busy CPUs.
    pub load_file: Option<PathBuf>,
}

/// About those of the machine in Werling's section 4.2.4.
impl Default for Model {
    fn default() -> Self {
        Self { idle_watts: 73.0, watts_per_load: 10.0, load_file: None }
    }
}

/// Follows the model through time.
pub(super) struct Machine {
    model: Model,
    cpu: CpuTime,
    last: Instant,
    busy_seconds: f64,
    load: f64,
}

/// The time since the previous step, and the mean power in it.
pub(super) struct Step {
    pub(super) seconds: f64,
    pub(super) idle_watts: f64,
    pub(super) load_watts: f64,
}

impl Machine {
    pub(super) fn new(model: &Model) -> Result<Self> {
        let mut machine = Self {
            model: model.clone(),
            cpu: CpuTime::open()?,
            last: Instant::now(),
            busy_seconds: 0.0,
            load: 0.0,
        };
        machine.step();
        Ok(machine)
    }

    pub(super) fn step(&mut self) -> Step {
        let now = Instant::now();
        let seconds = (now - std::mem::replace(&mut self.last, now)).as_secs_f64();
        let load = match &self.model.load_file {
            Some(path) => {
                std::fs::read_to_string(path).ok().and_then(|text| text.trim().parse().ok())
            }
            None => {
                let mut busy = [Ok(0.0)];
                self.cpu.read(now, &mut busy);
                let [busy] = busy;
                busy.ok()
                    .map(|busy| (busy - std::mem::replace(&mut self.busy_seconds, busy)) / seconds)
            }
        };
        // A file that is being rewritten is empty for a moment.
        self.load = load.filter(|load: &f64| load.is_finite() && *load >= 0.0).unwrap_or(self.load);
        Step {
            seconds,
            idle_watts: self.model.idle_watts,
            load_watts: self.model.watts_per_load * self.load,
        }
    }
}
