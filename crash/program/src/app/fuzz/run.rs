//! One run of a case: its PM path, and what the rules say.

use std::collections::HashMap;
use std::fmt;

use anyhow::{Result, bail};
use pmbench_fuzz::Path;
use pmbench_model::Image;
use pmbench_native::{Blocks, Ending, Run, Sink, Tracer};
use pmbench_report::{Details, Finding, Role, Rule};
use pmbench_rules::run::{Breach, Checker};
use pmbench_tester::Isolation;
use pmbench_trace::{Event, FileId, Owner, Record, Stack};

use super::config::Settings;
use crate::app::config::Config;
use crate::app::output::Finished;
use crate::app::sandbox::{Feed, Sandbox};
use crate::app::shell::{DETAILED, Shell};
use crate::breaches;
use crate::ledger::RawFinding;
use crate::places::{Places, name_files};

#[derive(Clone, Copy)]
pub(super) struct Runner<'a> {
    pub(super) config: &'a Config,
    pub(super) settings: &'a Settings,
    pub(super) shell: &'a Shell,
}

pub(super) struct FinishedRun<'a> {
    pub(super) finished: Finished,
    pub(super) path: Path,
    pub(super) events: u64,
    pub(super) breaches: Vec<Breach>,
    /// It has what the run has left.
    pub(super) sandbox: Sandbox<'a>,
    /// That of its last access.
    last: Stack,
}

#[derive(Debug)]
struct TooLong;

impl fmt::Display for TooLong {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("the run has too many events")
    }
}

struct Watcher<'a> {
    tracer: &'a Tracer,
    operations: HashMap<Stack, Option<u64>>,
    path: Path,
    checker: Checker,
    events_left: u64,
    last: Stack,
}

impl Sink for Watcher<'_> {
    fn take(&mut self, record: &Record, owner: Owner) -> Result<()> {
        self.events_left =
            self.events_left.checked_sub(1).ok_or_else(|| anyhow::Error::msg(TooLong))?;
        self.checker.step(record, owner);
        let is_access = matches!(
            record.event,
            Event::Store { .. }
                | Event::Read { .. }
                | Event::Flush { .. }
                | Event::Fence(_)
                | Event::Msync(_)
        );
        if is_access && record.stack != self.last {
            self.last = record.stack;
            let operation = self
                .operations
                .entry(record.stack)
                .or_insert_with(|| self.tracer.code().call_site(record.stack));
            operation.iter().for_each(|&operation| self.path.step(operation));
        }
        Ok(())
    }
}

impl<'a> Runner<'a> {
    pub(super) fn feed<'b>(&self, input: &'b [u8]) -> Feed<'b> {
        Feed { input, timeout: Some(self.settings.timeout) }
    }

    /// `None` if it has too many events.
    pub(super) fn run(
        &self,
        image: &Image,
        input: &[u8],
        blocks: Blocks,
    ) -> Result<Option<FinishedRun<'a>>> {
        let (Self { settings, shell, .. }, (operations, path, checker)) =
            (*self, Default::default());
        let mode =
            Run { is_repeated: true, blocks, leaves_out_pmdk_reads: true, ..Run::new(DETAILED) };
        let mut sandbox = Sandbox::open(shell, image, Isolation::Warm, mode)?;
        let mut watcher = Watcher {
            tracer: &shell.tracer,
            operations,
            path,
            checker,
            events_left: settings.max_events,
            last: Stack::NONE,
        };
        let finished = match self.run_in(&mut sandbox, input, &mut watcher) {
            Err(error) if error.is::<TooLong>() => return Ok(None),
            finished => finished?,
        };
        if let Ending::Untraceable { stack, .. } = finished.ending {
            let place = Places(&shell.tracer).location(stack).short();
            bail!("{} {} ({place})", settings.subject(), finished.complaint().unwrap_or_default());
        }
        let Watcher { path, checker, events_left, last, .. } = watcher;
        let ((breaches, _), events) =
            (checker.finish(finished.ending == Ending::Success), settings.max_events - events_left);
        Ok(Some(FinishedRun { finished, path, events, breaches, sandbox, last }))
    }

    fn run_in(
        &self,
        sandbox: &mut Sandbox,
        input: &[u8],
        watcher: &mut Watcher,
    ) -> Result<Finished> {
        let (feed, command) = (self.feed(input), self.settings.command.as_deref());
        let Some(server) = &self.config.server else {
            return sandbox.run_fed(command.unwrap_or_default(), feed, watcher);
        };
        let mut finished = sandbox.start_server(server, &server.start, watcher)?;
        let mut seen = std::mem::take(&mut finished.seen);
        if let Some(how) = &mut finished.failure {
            *how = format!("has no server, since that {how}");
        } else {
            finished = match command {
                Some(command) => sandbox.run_fed(command, feed, watcher)?,
                None => sandbox.send(server, feed, false, watcher)?,
            };
            seen.add(std::mem::take(&mut finished.seen));
            sandbox.settle(watcher)?;
        }
        seen.add(sandbox.stop_server(watcher)?);
        Ok(Finished { seen, ..finished })
    }

    /// An exit status other than 0 is what bad input should give, and no finding.
    pub(super) fn findings(
        &self,
        ran: &FinishedRun,
        is_wanted: impl FnMut(&&Breach) -> bool,
    ) -> Vec<RawFinding> {
        let places = &Places(&self.shell.tracer);
        let mut all = breaches::findings(ran.breaches.iter().filter(is_wanted), places);
        for raw in &mut all {
            let name_of = |file: FileId| ran.sandbox.name_of(file).filter(|_| file != FileId::POOL);
            name_files(&mut raw.finding, name_of);
        }
        let (rule, signal) = match &ran.finished.ending {
            Ending::Killed(signal) => (Rule::ProgramCrash, Some(signal.clone())),
            Ending::ChildKilled(_) => (Rule::ProgramCrash, None),
            Ending::TimedOut { .. } => (Rule::ProgramHang, None),
            _ => return all,
        };
        let how = ran.finished.failure.clone().unwrap_or_default();
        let finding = Finding {
            log: ran.finished.log.clone(),
            ..Finding::new(rule, Details::ProgramEnded { signal, how })
        };
        all.push(finding.at(places.related(Role::LastAccess, ran.last)).into());
        all
    }
}
