//! A user's command as a child.

use std::io::PipeReader;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow, bail};
use pmbench_host::process::{Child, Role};
use pmbench_host::{Cpus, find_program, interrupt};
use pmbench_schema::Phase;
use pmbench_schema::units::format_duration;

use super::bytes::{Evidence, KernelCounts};
use super::output::{Mode, Printed, Reader};
use crate::measure::Workload;
use crate::placement::Placement;
use crate::sys::bind_memory;

/// How long a server may take to end in good order.
const STOP_LIMIT: Duration = Duration::from_secs(10);

/// How a command is to be started.
pub(super) struct Launch {
    command: Command,
    /// What messages call it.
    name: String,
    role: Role,
    /// `None` leaves its output alone.
    mode: Option<Mode>,
    placement: Placement,
    timeout: Option<Duration>,
}

impl Launch {
    /// It keeps the terminal, and so gets Ctrl-C itself.
    pub(super) fn in_foreground(words: &[String], stdin: Stdio, looks_for_report: bool) -> Self {
        let mut command = Command::new(find_program(&words[0]).unwrap_or((&words[0]).into()));
        command.args(&words[1..]).stdin(stdin);
        Self {
            command,
            name: "the command".into(),
            role: Role::Foreground,
            mode: looks_for_report.then_some(Mode::PassOn),
            placement: Placement::default(),
            timeout: None,
        }
    }

    /// `key` is where the config has it.
    pub(super) fn of_script(
        key: &str,
        script: &str,
        placement: &Placement,
        timeout: Option<Duration>,
    ) -> Self {
        let mut command = crate::target::shell(script);
        command.stdin(Stdio::null());
        let (name, placement) = (format!("`{key}`"), placement.clone());
        Self { command, name, role: Role::Tool, mode: Some(Mode::Keep), placement, timeout }
    }

    fn spawn(&mut self) -> Result<(Child, Option<PipeReader>)> {
        let mut output = None;
        if let Some(mode) = self.mode {
            let (reader, writer) = std::io::pipe()?;
            if mode == Mode::Keep {
                self.command.stderr(writer.try_clone()?);
            }
            self.command.stdout(writer);
            output = Some(reader);
        }
        let child = self.spawn_in_place();
        // Our copies of its pipes must go, or their ends would never be seen.
        self.command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let program = self.command.get_program().display();
        Ok((child.with_context(|| format!("cannot run {program}"))?, output))
    }

    /// A child inherits the CPUs and the memory policy of the thread that starts it.
    fn spawn_in_place(&mut self) -> Result<Child> {
        let Self { command, role, placement, .. } = self;
        let memory_node = placement.bind_buffers.or(placement.bind_data);
        if placement.cpus.is_empty() && memory_node.is_none() {
            return Ok(Child::spawn(command, *role)?);
        }
        let place_and_spawn = || {
            if !placement.cpus.is_empty() {
                let cpus = Cpus::from_iter(placement.cpus.iter().copied());
                cpus.confine_thread(0).context("cannot pin it")?;
            }
            memory_node.map_or(Ok(()), bind_memory).context("cannot bind its memory to a node")?;
            Ok(Child::spawn(command, *role)?)
        };
        let joined = std::thread::scope(|scope| scope.spawn(place_and_spawn).join());
        joined.map_err(|_| anyhow!("the thread that starts it has failed"))?
    }
}

/// Dropping one that is not in the foreground ends all that it has started.
pub(super) struct Process {
    launch: Launch,
    child: Option<Child>,
    output: Option<Reader>,
    started: Instant,
    /// Whether any process that it has started was left when it ended.
    pub(super) had_stragglers: bool,
    pub(super) evidence: Evidence,
}

impl Process {
    pub(super) fn new(launch: Launch) -> Self {
        let evidence =
            Evidence { started: SystemTime::now(), printed: Printed::default(), kernel: None };
        let started = Instant::now();
        Self { launch, child: None, output: None, started, had_stragglers: false, evidence }
    }

    /// Without sensors around it.
    pub(super) fn run_to_end(&mut self, waiting: &mut dyn FnMut()) -> Result<()> {
        self.enter(Phase::Window)?;
        while !self.sleep(Duration::from_millis(100))? {
            interrupt::check()?;
            waiting();
        }
        self.finish()
    }

    /// Waits at most `limit` for their end.
    pub(super) fn has_left_processes(&self, limit: Duration) -> bool {
        self.had_stragglers && self.child.as_ref().is_some_and(|child| !child.await_family(limit))
    }

    /// The end of what it has printed, for an error, unless the user has seen that.
    fn last_words(&mut self) -> String {
        self.collect_output();
        if self.launch.mode != Some(Mode::Keep) {
            return String::new();
        }
        format!("; {}", self.evidence.printed.ending())
    }

    fn collect_output(&mut self) {
        if let Some(reader) = self.output.take() {
            self.evidence.printed = reader.finish();
        }
    }
}

impl Workload for Process {
    fn root_pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    fn enter(&mut self, _: Phase) -> Result<()> {
        self.started = Instant::now();
        let (child, output) = self.launch.spawn()?;
        self.child = Some(child);
        self.output = output.zip(self.launch.mode).map(|(from, mode)| Reader::start(from, mode));
        Ok(())
    }

    fn sleep(&mut self, limit: Duration) -> Result<bool> {
        let has_ended = self.child.as_mut().is_none_or(|child| child.has_ended_within(limit));
        if let Some(timeout) = self.launch.timeout
            && !has_ended
            && self.started.elapsed() > timeout
        {
            let (time, last_words) = (format_duration(timeout), self.last_words());
            bail!("{} did not end within its `timeout` of {time}{last_words}", self.launch.name);
        }
        Ok(has_ended)
    }

    fn finish(&mut self) -> Result<()> {
        let child = self.child.as_ref().context("the command did not start")?;
        self.had_stragglers = self.launch.role == Role::Tool && !child.await_family(Duration::ZERO);
        self.collect_output();

        // Reaping adds the counts of the command and of its children to our own.
        let child = self.child.as_mut().context("the command did not start")?;
        let before = KernelCounts::own();
        let status = child.wait(Duration::MAX)?;
        self.evidence.kernel =
            KernelCounts::own().zip(before).map(|(after, before)| after.since(before));
        if !status.success() {
            let last_words = self.last_words();
            bail!("{} failed ({status}){last_words}", self.launch.name);
        }
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let Some(child) = self.child.as_mut().filter(|_| self.launch.role == Role::Tool) else {
            return;
        };
        if !child.await_family(Duration::ZERO) {
            child.ask_to_stop();
            child.await_family(if interrupt::is_requested() {
                STOP_LIMIT / 10
            } else {
                STOP_LIMIT
            });
            child.kill();
        }
    }
}
