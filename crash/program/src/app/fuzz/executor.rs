//! The native tracer as the fuzzer's executor.

use std::collections::HashSet;

use anyhow::Result;
use fastrand::Rng;
use pmbench_fuzz::{
    Block, Completed, Concern, Constant, CrashPoint, Executor, Pause, Purpose, Run, TestFinding,
    TestReport, Trace, Triage, Wanted,
};
use pmbench_model::Image;
use pmbench_native::{Blocks, Ending};
use pmbench_report::{Finding, Location, Rule, Severity};
use pmbench_rules::run::Breach;
use pmbench_trace::Stack;
use serde::{Deserialize, Serialize};

use super::crash::Operations;
use super::run::{FinishedRun, Runner};
use crate::app::sandbox::Sandbox;
use crate::ledger::RawFinding;
use crate::suppress::Suppressions;

pub(super) type Campaign = pmbench_fuzz::Campaign<Suppressions>;

/// A finding as the corpus stores it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct StoredFinding {
    pub(super) finding: Finding,
    /// For a helper that flushes or fences for many callers, the site is the call.
    pub(super) caller: Option<Location>,
}

impl From<RawFinding> for StoredFinding {
    fn from(raw: RawFinding) -> Self {
        Self { finding: raw.finding, caller: raw.caller }
    }
}

impl Triage for Suppressions {
    type Finding = StoredFinding;

    fn is_same(one: &StoredFinding, other: &StoredFinding) -> bool {
        one.caller == other.caller && one.finding.is_same_fault(&other.finding)
    }

    fn concern(&mut self, StoredFinding { finding, .. }: &StoredFinding) -> Concern {
        // Each step of minimizing a hang would take the whole timeout.
        if finding.rule == Rule::ProgramHang || self.origin_of_match(finding).is_some() {
            Concern::None
        } else if finding.severity == Severity::Error {
            Concern::Error
        } else {
            Concern::Advice
        }
    }
}

pub(super) struct NativeExecutor<'a> {
    runner: Runner<'a>,
    /// The breaches that it has made findings of. Looking up their symbols again would be slow.
    reported: HashSet<(Rule, Stack)>,
    /// The sandbox of the last run, with the files that it has left.
    sandbox: Option<Sandbox<'a>>,
}

impl<'a> NativeExecutor<'a> {
    pub(super) fn new(runner: Runner<'a>) -> Self {
        Self { runner, reported: HashSet::new(), sandbox: None }
    }
}

impl Executor for NativeExecutor<'_> {
    type Finding = StoredFinding;
    type Recording = Operations;

    fn run(&mut self, start: &Image, input: &[u8], wanted: Wanted) -> Result<Run<StoredFinding>> {
        self.sandbox = None;
        let blocks = if wanted == Wanted::New { Blocks::Retired } else { Blocks::Watched };
        let Some(ran) = self.runner.run(start, input, blocks)? else {
            return Ok(Run {
                ending: pmbench_fuzz::Ending::TooLong,
                findings: Vec::new(),
                blocks: Vec::new(),
            });
        };
        let is_wanted = |breach: &&Breach| {
            wanted == Wanted::All || self.reported.insert((breach.rule, breach.place.stack))
        };
        let found = self.runner.findings(&ran, is_wanted);
        let findings = found.into_iter().map(StoredFinding::from).collect();
        let FinishedRun { finished, path, events, sandbox, .. } = ran;
        self.sandbox = (wanted == Wanted::New).then_some(sandbox);
        let ending = match finished.ending {
            Ending::Success => pmbench_fuzz::Ending::Completed(Completed { path, events }),
            Ending::Status(_) => pmbench_fuzz::Ending::Rejected,
            Ending::TimedOut { .. } | Ending::Interrupted => pmbench_fuzz::Ending::Stopped,
            _ => pmbench_fuzz::Ending::Died,
        };
        Ok(Run {
            ending,
            findings,
            blocks: finished.seen.blocks.into_iter().map(block_of).collect(),
        })
    }

    fn has_left(&mut self, image: &Image) -> Result<bool> {
        self.sandbox.take().map_or(Ok(false), |mut sandbox| sandbox.holds(image))
    }

    fn trace(
        &mut self,
        start: &Image,
        input: &[u8],
        purpose: Purpose,
    ) -> Result<Option<Trace<Operations>>> {
        self.runner.trace(start, input, purpose)
    }

    fn crash_images(
        &mut self,
        operations: &Operations,
        crashes: &[CrashPoint],
        random: &mut Rng,
    ) -> Result<Vec<(Image, CrashPoint)>> {
        self.runner.crash_images(operations, crashes, random)
    }

    fn test(
        &mut self,
        operations: &Operations,
        events: &HashSet<u64>,
        pause: Pause,
    ) -> Result<TestReport<StoredFinding>> {
        let (found, coverage) = self.runner.test(operations, events, pause)?;
        let test_finding = |raw: RawFinding| TestFinding {
            image: raw.image.as_ref().map(|image| image.to_image()),
            event: raw.finding.event,
            finding: raw.into(),
        };
        Ok(TestReport {
            findings: found.into_iter().map(test_finding).collect(),
            images: coverage.images,
            failure_points: coverage.failure_points,
            is_whole: coverage.unreached_points == 0,
        })
    }
}

fn block_of(
    pmbench_native::Block { id, branches, numbers, texts }: pmbench_native::Block,
) -> Block {
    let numbers = numbers.into_iter().map(|(value, bytes)| Constant::Number { value, bytes });
    Block {
        id,
        branches,
        constants: numbers.chain(texts.into_iter().map(Constant::Text)).collect(),
    }
}
