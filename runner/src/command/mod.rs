//! `measure`: any command as the workload.

mod bytes;
mod process;
mod tee;

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use pmbench_host::find_program;
use pmbench_schema::{Run, TargetInfo};
use process::Process;

use crate::config::{Bytes, Command};
use crate::experiment::{Experiment, Overview};
use crate::measure::{Measurement, Rig};
use crate::plan::Planned;
use crate::target::{Leftovers, settle};

pub(crate) struct CommandRuns {
    name: String,
    command: Command,
}

impl CommandRuns {
    /// Fails now, and not after the idle baseline, if there is no such program.
    pub(crate) fn new(name: &str, command: &Command) -> Result<Self> {
        let program = command.words.first().map_or("", String::as_str);
        ensure!(
            find_program(program).is_some(),
            "{program:?} is no program that can be run; for a shell line, write `-- sh -c '…'`"
        );
        Ok(Self { name: name.into(), command: command.clone() })
    }
}

impl Experiment for CommandRuns {
    fn overview(&self) -> Overview {
        let description =
            shlex::try_join(self.command.words.iter().map(String::as_str)).unwrap_or_default();
        Overview {
            targets: vec![TargetInfo { name: self.name.clone(), description }],
            ..Overview::default()
        }
    }

    fn can_run(&self, _: Planned) -> bool {
        true
    }

    fn label(&self, _: Planned) -> String {
        self.name.clone()
    }

    fn duration(&self, _: Planned) -> Option<Duration> {
        None
    }

    fn row(&self, _: Planned) -> Run {
        Run { engine: "command".into(), ..Run::default() }
    }

    fn settle(&self) {
        settle(Path::new("."));
    }

    fn run(&mut self, _: Planned, rig: &mut Rig, _: &mut Leftovers) -> Result<Measurement> {
        let mut process = Process::new(&self.command.words, self.command.bytes == Bytes::Found);
        let sampled = rig.sample(&mut process, None, Duration::ZERO, None)?;
        Ok(bytes::attribute(sampled, &self.command, &process.evidence))
    }
}
