//! Any command as the workload: that of `measure`, or the shell commands of a config.

mod bytes;
mod input;
mod operations;
mod output;
mod process;
mod shell;

use std::cell::RefCell;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use input::Input;
pub(crate) use operations::operations_pattern;
use pmbench_host::find_program;
use pmbench_schema::Run;
use process::{Launch, Process};
pub(crate) use shell::FOLDER_PLACEHOLDER;

use crate::config::{Bytes, Command, Line};
use crate::load::{Numa, set_column};
use crate::measure::{Measurement, Rig};
use crate::placement::{self, Placement};
use crate::target::{Facts, Leftovers, Need, Offer, SpaceNeeded};
use crate::task::{Surroundings, Task, TaskRun};

pub(crate) struct CommandTask {
    command: Command,
    numa: Option<Numa>,
    placement: Placement,
    /// Our standard input, which each run of `measure` gets.
    input: RefCell<Input>,
}

/// Fails now, and not after the idle baseline.
pub(crate) fn ensure_program_exists(words: &[String]) -> Result<()> {
    let program = words.first().map_or("", String::as_str);
    ensure!(
        find_program(program).is_some(),
        "{program:?} is no program that can be run; for a shell line, write `-- sh -c '…'`"
    );
    Ok(())
}

impl CommandTask {
    /// The error is why the point is skipped.
    pub(crate) fn new(
        command: &Command,
        numa: Option<Numa>,
        repetitions: u32,
        facts: &Facts,
        surroundings: &Surroundings,
    ) -> Result<Self> {
        let mut placement = Placement::default();
        if facts.offer != Offer::InPlace {
            let topology = &surroundings.host.topology;
            placement = placement::resolve(numa.unwrap_or(Numa::Any), facts.home, topology)?;
        }
        // A process has one memory policy, which its files in tmpfs follow too.
        let nodes = placement.bind_data.zip(placement.bind_buffers);
        ensure!(
            nodes.is_none_or(|(data, buffers)| data == buffers),
            "a command's files in memory cannot be kept on another node than its own memory; \
             use a target on a device"
        );
        let input = RefCell::new(Input::new(repetitions));
        Ok(Self { command: command.clone(), numa, placement, input })
    }

    /// The program keeps the terminal, and what it prints passes through.
    fn run_words(&self, words: &[String], rig: &mut Rig) -> Result<Measurement> {
        let wanted = self.command.bytes.unwrap_or(Bytes::Found);
        let mut input = self.input.borrow_mut();
        let (stdin, feeder) = input.for_next_run()?;
        let launch = Launch::in_foreground(words, stdin, wanted == Bytes::Found);
        let mut process = Process::new(launch);
        let sampled = rig.sample(&mut process, None, Duration::ZERO, None);
        input.take_back(feeder);
        Ok(bytes::attribute(sampled?, wanted, words, &process.evidence))
    }
}

impl Task for CommandTask {
    fn row(&self) -> Run {
        let mut row = Run { engine: "command".into(), ..Run::default() };
        if let Line::Shell(scripts) = &self.command.line {
            row.numa = self.numa.unwrap_or(Numa::Any).to_string();
            (row.cpu_node, row.data_node) = (self.placement.cpu_node, self.placement.data_node);
            for (key, value) in &scripts.fixed_columns {
                set_column(&mut row, key, value);
            }
        }
        row
    }

    fn duration(&self) -> Option<Duration> {
        None
    }

    fn need(&self) -> Need<'_> {
        Need::Space(SpaceNeeded::default())
    }

    fn describe_in_place(&self) -> String {
        let Line::Words(words) = &self.command.line else { return String::new() };
        shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default()
    }

    fn own_folders(&self) -> Vec<PathBuf> {
        Vec::from_iter(matches!(self.command.line, Line::Words(_)).then(|| ".".into()))
    }

    fn run(&self, turn: &TaskRun, rig: &mut Rig, _: &mut Leftovers) -> Result<Measurement> {
        match &self.command.line {
            Line::Words(words) => self.run_words(words, rig),
            Line::Shell(scripts) => shell::Session::new(scripts, turn.provided, &self.placement)?
                .run(&self.command, rig),
        }
    }
}
