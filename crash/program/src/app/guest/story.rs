//! Tells a finding in the programmer's terms: which call a crash has lost, and which sync is missing.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use pmbench_agent::Request;
use pmbench_agent::program::{self, Reply};
use pmbench_crash_guest::{Evidence, Field};
use pmbench_model::{CrashImage, Image};
use pmbench_report::{Advice, Damage, Details, Fate, Finding, Story, WriteBack};
use pmbench_tester::{Isolation, Outcome};

use super::calls::{CallAtCrash, Calls};
use super::diagnosis::{Reads, diagnose};
use super::recover::Recoverer;
use super::stacks::Namer;

const MAX_SHOWN_CALLS: usize = 24;

pub(super) struct StoryBuilder<'a> {
    recoverer: &'a Recoverer<'a>,
    empty: &'a Image,
    namer: Mutex<Namer>,
}

impl<'a> StoryBuilder<'a> {
    pub(super) fn new(recoverer: &'a Recoverer<'a>, empty: &'a Image) -> Self {
        Self { recoverer, empty, namer: Mutex::default() }
    }

    /// `sound` has the files as they are without the crash.
    pub(super) fn explain(
        &self,
        finding: &mut Finding,
        evidence: &Evidence,
        sound: Option<&Image>,
        write_back: WriteBack,
    ) -> Result<()> {
        match self.tell(finding, evidence, sound, write_back) {
            // The finding stands without its story.
            Err(_) if self.recoverer.clock.is_over() => Ok(()),
            told => told,
        }
    }

    /// None if the file system does not mount.
    fn ask(&self, image: &CrashImage, request: program::Request) -> Result<Option<Reply>> {
        let recovery =
            self.recoverer.lab.recover(image, &Request::Program(request), Isolation::Warm)?;
        Ok(if let Outcome::State(reply) = recovery.outcome { Some(reply.program) } else { None })
    }

    fn tell(
        &self,
        finding: &mut Finding,
        evidence: &Evidence,
        sound: Option<&Image>,
        write_back: WriteBack,
    ) -> Result<()> {
        let (Ok(reply), Some(crash)) = (&evidence.traced.reply, finding.event) else {
            return Ok(());
        };
        let Some(image) = self.ask(evidence.image, program::Request::Inspect)? else {
            let advice = vec![Advice::FileSystemFails];
            finding.story = Some(Story { write_back, calls: Vec::new(), earlier_calls: 0, advice });
            return Ok(());
        };
        let has_inodes = !self.recoverer.lab.unkept_fields(self.empty)?.contains(&Field::Inode);
        let mut calls = Calls::at(crash, &reply.program.calls, evidence.trace)?;
        let extents = calls.hold_against(&image.listing, has_inodes);
        if let Some(Reply { hashes, .. }) =
            self.ask(evidence.image, program::Request::Hash(extents))?
        {
            calls.hold_against_data(&hashes);
        }

        let of_sound =
            sound.map(|sound| self.ask(&sound.clone().into(), program::Request::Inspect));
        let both = [Some(image), of_sound.transpose()?.flatten()];
        let paths = |of: fn(&Reply) -> &[String]| {
            HashSet::from_iter(both.iter().flatten().flat_map(of).cloned())
        };
        let reads =
            Reads { read: paths(|it| &it.read_files), mapped: paths(|it| &it.mapped_files) };
        let (advice, culprit) = diagnose(&calls.made, &reads, has_returned(finding));

        if let Some(CallAtCrash { call, .. }) = culprit {
            let frames = reply.program.stacks.get(call.stack).map_or(&[][..], Vec::as_slice);
            let place =
                self.namer.lock().unwrap_or_else(PoisonError::into_inner).place(call, frames);
            *finding = finding.clone().at(place);
            // A temporary name differs from run to run, so the file's last one counts.
            let mut names =
                reply.program.calls.iter().filter(|it| it.has_worked && it.file == call.file);
            let renamed = names.rfind(|it| it.to.is_some()).and_then(|it| it.to.clone());
            finding.file = Some(
                renamed
                    .filter(|_| call.kind.changes_data())
                    .or(call.to.clone())
                    .unwrap_or(call.path.clone()),
            );
        }
        let recent = calls.made.len().saturating_sub(MAX_SHOWN_CALLS);
        let is_culprit =
            |made: &&CallAtCrash| culprit.is_some_and(|culprit| std::ptr::eq(culprit, *made));
        let shown = calls.made[..recent].iter().filter(is_culprit).chain(&calls.made[recent..]);
        let shown = Vec::from_iter(shown.map(CallAtCrash::as_reported));
        let shown_before = shown.iter().filter(|call| call.fate != Fate::NotMade).count();
        let earlier_calls = calls.begun_before_crash - shown_before;
        finding.story = Some(Story { write_back, calls: shown, earlier_calls, advice });
        Ok(())
    }
}

/// Whether the finding is about what an operation has promised on its return.
fn has_returned(finding: &Finding) -> bool {
    let Details::BrokenPromise(broken) = &finding.details else { return false };
    matches!(
        broken.damage,
        Damage::NeverStored { .. } | Damage::NotDurable { .. } | Damage::SeveralFinalStates { .. }
    )
}
