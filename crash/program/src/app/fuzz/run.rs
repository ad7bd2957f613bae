//! One run of a case: its PM path, and what the rules say.

use std::collections::HashMap;
use std::fmt;

use anyhow::{Result, bail};
use pmbench_fuzz::Path;
use pmbench_model::Image;
use pmbench_native::{Detail, Ending, Sink, Tracer};
use pmbench_report::{Details, Finding, Role, Rule};
use pmbench_rules::run::{Breach, Checker};
use pmbench_trace::{Event, Owner, Record, Stack};

use super::config::Settings;
use crate::app::config::Config;
use crate::app::pool::Pool;
use crate::app::shell::{Feed, Finished, Shell};
use crate::breaches;
use crate::ledger::RawFinding;
use crate::places::Places;

#[derive(Clone, Copy)]
pub(super) struct Runner<'a> {
    pub(super) config: &'a Config,
    pub(super) settings: &'a Settings,
    pub(super) shell: &'a Shell,
}

pub(super) struct Ran {
    pub(super) finished: Finished,
    pub(super) path: Path,
    pub(super) events: u64,
    pub(super) breaches: Vec<Breach>,
    pub(super) pool: Pool,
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

impl Runner<'_> {
    pub(super) fn feed<'a>(&self, input: &'a [u8]) -> Feed<'a> {
        Feed { input, timeout: Some(self.settings.timeout) }
    }

    /// `None` if it has too many events.
    pub(super) fn run(&self, image: &Image, input: &[u8]) -> Result<Option<Ran>> {
        let (Self { settings, shell, .. }, (operations, path, checker)) =
            (self, Default::default());
        let pool = Pool::new(&shell.home, &image.clone().into())?;
        let mut watcher = Watcher {
            tracer: &shell.tracer,
            operations,
            path,
            checker,
            events_left: settings.max_events,
            last: Stack::NONE,
        };
        let finished = match shell.run_fed(
            &settings.command,
            self.feed(input),
            &pool,
            Detail::Reads { pauses: 0 },
            &mut watcher,
        ) {
            Err(error) if error.is::<TooLong>() => return Ok(None),
            finished => finished?,
        };
        if let Ending::Untraceable { stack, .. } = finished.ending {
            let place = Places(&shell.tracer).location(stack).short();
            bail!("`fuzz.command` {} ({place})", finished.complaint().unwrap_or_default());
        }
        let Watcher { path, checker, events_left, last, .. } = watcher;
        let ((breaches, _), events) =
            (checker.finish(finished.ending == Ending::Success), settings.max_events - events_left);
        Ok(Some(Ran { finished, path, events, breaches, pool, last }))
    }

    /// An exit status other than 0 is what bad input should give, and no finding.
    pub(super) fn findings(
        &self,
        ran: &Ran,
        is_wanted: impl FnMut(&&Breach) -> bool,
    ) -> Vec<RawFinding> {
        let places = &Places(&self.shell.tracer);
        let mut all = breaches::findings(ran.breaches.iter().filter(is_wanted), places);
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
