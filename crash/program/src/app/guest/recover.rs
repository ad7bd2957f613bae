//! The program's recovery in a guest, as the tester's subject.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use pmbench_agent::program::{self, Ending};
use pmbench_agent::{Reply, Request};
use pmbench_crash_guest::GuestPool;
use pmbench_model::CrashImage;
use pmbench_schema::units::format_duration;
use pmbench_tester::{Clock, Isolation, Outcome, Progress, Recovery, Subject, Work};

use super::program_files;
use crate::app::config::Config;
use crate::app::output::{Finished, spelled_out};
use crate::app::state::{self, State};
use crate::ending;

/// The likeliest reason for which a command works here, and fails there.
pub(super) const MAY_LACK_FILES: &str = "the guest has only the programs and files that the commands name; list any others, such as \
     an interpreter's modules, in `needs`";
/// A shell's status for a command that a signal has killed is this and the signal's number.
const KILLED: i32 = 128;

#[derive(Clone, Copy)]
pub(super) struct Recoverer<'a> {
    pub(super) lab: &'a GuestPool<'a>,
    pub(super) config: &'a Config,
    pub(super) clock: &'a Clock,
    pub(super) on_progress: &'a (dyn Fn(Progress) + Sync),
}

/// A recoverer for the operations of one run that one shard has.
pub(super) struct Judged<'a> {
    pub(super) recoverer: Recoverer<'a>,
    pub(super) checkpoints: Vec<u32>,
}

impl Recoverer<'_> {
    /// How each command of a reply has ended.
    pub(super) fn commands(&self, reply: &Reply) -> Result<Vec<Finished>> {
        let timeout = self.config.timeout.max(self.lab.config.timeout);
        let texts = reply.attachments.as_chunks().0;
        reply
            .program
            .endings
            .iter()
            .zip(texts)
            .map(|(ending, texts)| finished(ending, texts, timeout))
            .collect()
    }

    pub(super) fn recover(
        &self,
        image: &CrashImage,
        isolation: Isolation,
    ) -> Result<Recovery<State>> {
        let request = Request::Program(program::Request::Recover);
        let recovery = self.lab.recover_and_check(image, &request, isolation)?;
        let Outcome::State(reply) = &recovery.outcome else {
            return Ok(recovery.and_then(|_| Outcome::State(State::default())));
        };
        let (mut commands, mut log) = (self.commands(reply)?.into_iter(), recovery.log.clone());
        let outcome = state::recover(self.config, reply.program.was_empty, |_| {
            let finished = commands.next().context("the guest has left out a command")?;
            log += &finished.log;
            Ok(finished)
        });
        let outcome = outcome.map_err(|error| anyhow::anyhow!("{error:#}; {MAY_LACK_FILES}"))?;
        Ok(Recovery { outcome, reads: recovery.reads, log })
    }
}

fn finished(ending: &Ending, texts: &[Vec<u8>; 2], timeout: Duration) -> Result<Finished> {
    let [output, log] = texts.each_ref().map(|bytes| {
        let hide =
            |text: String, (placeholder, path): &(&str, String)| text.replace(path, placeholder);
        program_files::paths().iter().fold(spelled_out(bytes), hide)
    });
    let timed_out = pmbench_native::Ending::TimedOut { has_exited: false };
    let (ending, own_words) = match ending {
        &Ending::SUCCESS => (pmbench_native::Ending::Success, None),
        &Ending::Status(status) => (pmbench_native::Ending::Status(status).behind_shell(), None),
        Ending::Signal(signal) => {
            (pmbench_native::Ending::Status(KILLED + signal).behind_shell(), None)
        }
        Ending::TimedOut => (timed_out, None),
        Ending::Flooded => {
            (pmbench_native::Ending::Interrupted, Some("prints more than 16 MiB".into()))
        }
        Ending::NotReady => {
            let last_words =
                log.lines().next_back().map(|line| format!(": {line}")).unwrap_or_default();
            (
                timed_out,
                Some(format!("is not ready after {}{last_words}", format_duration(timeout))),
            )
        }
        Ending::LeftTheForeground => bail!(
            "the server has ended at once; it must stay in the foreground, so leave out `&` and its option for a daemon"
        ),
        Ending::LostItsServer(death) => {
            let server = finished(death, texts, timeout)?;
            let failure = server.failure.map(|how| format!("has lost its server, which {how}"));
            return Ok(Finished { failure, ..server });
        }
    };
    let failure = own_words.or_else(|| ending::describe(&ending, timeout));
    Ok(Finished { ending, failure, seen: Default::default(), output, log })
}

impl Subject for Judged<'_> {
    type State = State;

    /// A programmer has no use for sectors. A finding gets the calls that were lost instead.
    const NAMES_LOST_STORES: bool = false;

    fn recover(&self, image: &CrashImage, isolation: Isolation) -> Result<Recovery<State>> {
        self.recoverer.recover(image, isolation)
    }

    fn is_judged(&self, checkpoint: u32) -> bool {
        self.checkpoints.contains(&checkpoint)
    }

    fn has_time_for(&self, work: Work) -> Result<bool> {
        Ok(self.recoverer.clock.has_time_for(work))
    }

    fn on_progress(&self, progress: Progress) {
        (self.recoverer.on_progress)(progress);
    }
}
