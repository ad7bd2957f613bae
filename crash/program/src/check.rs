//! One run of a program, held against the rules while it runs.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pmbench_host::find_program;
use pmbench_native::{Detail, Ended, Ending, Limit, Recorder, Run, Sink, Tracer, obstacle};
use pmbench_rules::run::{Breach, Checker, Rule, Totals};
use pmbench_schema::text::count;
use pmbench_tester::report::{Kind, Report};
use pmbench_tester::{Finding, Severity, TestResult};
use pmbench_trace::{Owner, Record};

use crate::ledger::{Ledger, Sighting};
use crate::places::Places;
use crate::suppress::Suppressions;
use crate::{Concluded, ending, folder};

/// Without a time limit, a program that does nothing to the file for so long counts as hung.
const IDLE_LIMIT: Duration = Duration::from_secs(60);

pub struct Check<'a> {
    pub pool: &'a Path,
    /// A program and its arguments.
    pub command: &'a [OsString],
    pub timeout: Option<Duration>,
    pub suppressions: &'a [PathBuf],
    pub keeps_trace: bool,
}

struct Judge<'a> {
    checker: Checker,
    recorder: Option<Recorder<'a, BufWriter<File>>>,
}

impl Sink for Judge<'_> {
    #[inline]
    fn take(&mut self, record: &Record, owner: Owner) -> Result<()> {
        self.checker.step(record, owner);
        self.recorder.as_mut().map_or(Ok(()), |recorder| recorder.write(record))
    }
}

impl Check<'_> {
    /// That of the program.
    pub fn name(&self) -> String {
        let program = Path::new(self.command.first().map_or("".as_ref(), OsString::as_os_str));
        program
            .file_name()
            .map_or("program".into(), |name| name.to_string_lossy().replace(char::is_control, "?"))
    }
}

/// `out` is new or empty.
pub fn check(check: &Check, out: &Path) -> Result<Concluded> {
    let (program, arguments) = check.command.split_first().context("name a program after `--`")?;
    let found = find_program(program).with_context(|| {
        format!(
            "there is no program {}; give its path, as in ./store, and make it executable",
            program.display()
        )
    })?;
    if let Some(why) = obstacle(&found) {
        bail!("{why}");
    }
    ensure!(
        !check.pool.is_dir(),
        "{} is a folder; give `--pm` the file that the program maps",
        check.pool.display()
    );
    let (mut ledger, tracer, name) =
        (Ledger::new(Suppressions::read(check.suppressions)?), Tracer::new()?, check.name());
    folder::create(out)?;
    let trace = |path: PathBuf| {
        let file =
            File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
        Recorder::new(&tracer, BufWriter::new(file))
    };
    let recorder = check.keeps_trace.then(|| trace(out.join("trace"))).transpose()?;
    let (started, mut judge) = (folder::started(), Judge { checker: Checker::default(), recorder });
    let limit = match check.timeout {
        Some(timeout) => Limit::Total(timeout),
        None if io::stdin().is_terminal() => Limit::None,
        None => Limit::Idle(IDLE_LIMIT),
    };
    let run = Run {
        pool: check.pool,
        detail: Detail::Stores,
        limit,
        is_in_foreground: true,
        is_out_of_bounds: &|| false,
    };
    let ended = tracer.run(Command::new(found).arg0(program).args(arguments), &run, &mut judge)?;
    judge.recorder.map(Recorder::finish).transpose()?;

    let (breaches, totals) = judge.checker.finish(ended.ending == Ending::Success);
    for Sighting { finding, caller, .. } in sightings(breaches.iter(), &Places(&tracer)) {
        ledger.add(Finding { test: name.clone(), ..finding }, caller, None);
    }
    for finding in ending::blind_spots(&name, &ended.seen, &tracer, Severity::Error)
        .into_iter()
        .filter(|_| ended.seen.has_mapped)
    {
        ledger.add(finding, None, None);
    }
    let reason = failure(check, &ended);
    let is_obstacle = matches!(ended.ending, Ending::Success | Ending::Untraceable { .. });
    let obstacle = reason
        .as_ref()
        .filter(|_| is_obstacle)
        .map(|reason| format!("{name} could not be checked: {reason}"));
    let result = match reason {
        Some(reason) => ending::failed(&name, reason, String::new(), &ended.ending, &tracer),
        None => TestResult { name: name.clone(), ..TestResult::default() },
    };
    let words = Vec::from_iter(check.command.iter().map(|word| word.to_string_lossy()));
    let mut report = Report {
        name,
        kind: Kind::Run,
        facts: vec![("pm".into(), check.pool.display().to_string())],
        details: vec![
            ("command".into(), shlex::try_join(words.iter().map(|word| &**word))?),
            started,
        ],
        tests: vec![result],
        ..Report::default()
    };
    add_totals(&mut report, totals, &ended);
    ledger.close(&mut report);
    Ok(Concluded { report: folder::store(out, None, report, &[])?, obstacle })
}

fn failure(check: &Check, Ended { ending, seen }: &Ended) -> Option<String> {
    let advice = match (ending, check.timeout) {
        (Ending::TimedOut { .. }, None) => {
            " without a store to the file; if it needs longer, give `--timeout`"
        }
        (Ending::TimedOut { .. }, Some(_)) => "; if it needs longer, raise `--timeout`",
        _ => "",
    };
    match ending::describe(ending, check.timeout.unwrap_or(IDLE_LIMIT)) {
        Some(how) => Some(format!("it {how}{advice}")),
        None => (!seen.has_mapped)
            .then(|| format!("it never maps {}: {}", check.pool.display(), seen.why_unmapped())),
    }
}

fn add_totals(report: &mut Report, totals: Totals, Ended { seen, ending }: &Ended) {
    let Totals { stores, judged_stores, flushes, fences, transactions, most_lines } = totals;
    let counts = [
        ("stores", stores),
        ("judged_stores", judged_stores),
        ("flushes", flushes),
        ("fences", fences),
        ("transactions", transactions),
        ("threads", seen.threads.into()),
        ("processes", seen.processes.into()),
        ("most_unpersisted_lines", most_lines as u64),
    ];
    report.counts = counts.map(|(name, number)| (name.into(), number)).into();
    let counted = |number: u64, noun| count(number as usize, noun);
    let remarks = [
        (
            seen.has_mapped,
            format!(
                "Traced: {} ({judged_stores} of them the program's own), {}, {} and {}, on {}.",
                counted(stores, "store"),
                counted(flushes, "line flush").replace("flushs", "flushes"),
                counted(fences, "fence"),
                counted(transactions, "transaction"),
                counted(seen.threads.into(), "thread")
            ),
        ),
        (
            seen.has_mapped && *ending != Ending::Success,
            "The run was cut short, so stores that it left unflushed are not reported.".into(),
        ),
        (
            seen.has_mapped && judged_stores == 0 && *ending == Ending::Success,
            "The program has made no store of its own, so the rules had nothing to judge.".into(),
        ),
    ];
    report
        .remarks
        .extend(remarks.into_iter().filter_map(|(applies, remark)| applies.then_some(remark)));
}

pub(crate) fn sightings<'a>(
    breaches: impl Iterator<Item = &'a Breach>,
    places: &Places,
) -> Vec<Sighting> {
    let is_inner = |it: &Breach| {
        it.rule == Rule::Overwrite
            && it.other.is_some_and(|other| places.is_one_call(it.place.stack, other.stack))
    };
    breaches.filter(|breach| !is_inner(breach)).map(|breach| describe(breach, places)).collect()
}

fn describe(breach: &Breach, places: &Places) -> Sighting {
    use Severity::*;
    // The name, what happens at the location and at the other place, the message and the fix.
    let (rule, severity, role, other_role, message, fix) = match breach.rule {
        Rule::UnloggedStore => (
            "unlogged-store",
            Error,
            "stored",
            "the transaction begins",
            "a store to @ is within a transaction that has not logged it, so no abort or crash undoes it",
            "add it to the transaction before the store, as with TX_ADD",
        ),
        Rule::MissingFlush => (
            "missing-flush",
            Error,
            "stored",
            "",
            "a store to @ is never flushed",
            "flush its cache line, and fence",
        ),
        Rule::MissingFence => (
            "missing-fence",
            Error,
            "stored",
            "",
            "a store to @ is flushed or non-temporal, but its thread never fences",
            "add a fence, such as sfence or pmem_drain",
        ),
        Rule::EpochNotDurable => (
            "epoch-not-durable",
            Error,
            "stored",
            "the epoch ends",
            "a store to @ is not persistent when its epoch or transaction ends",
            "flush it before the epoch's fence",
        ),
        Rule::NoOrder => (
            "no-order",
            Error,
            "stored",
            "what must follow it is stored",
            "a store to @ may persist after one that is declared to follow it",
            "store, flush and fence it before the other is stored",
        ),
        Rule::StrandOrder => (
            "strand-order",
            Error,
            "stored or flushed",
            "what must precede it is stored",
            "a strand persists @, and nothing orders that after the strand which it is declared to follow",
            "join the strands, or keep both in one",
        ),
        Rule::RedundantFlush => (
            "redundant-flush",
            Performance,
            "flushed",
            "",
            "the line at @ is flushed again, with no store since",
            "flush it once",
        ),
        Rule::FlushNothing => (
            "flush-nothing",
            Performance,
            "flushed",
            "",
            "the line at @ is flushed, but has no store to make persistent",
            "flush only what has changed",
        ),
        Rule::RedundantLogging => (
            "redundant-logging",
            Performance,
            "added",
            "",
            "the range at @ is added to a transaction that has it already",
            "add it only where it is neither added nor new; other paths through this line may need it",
        ),
        Rule::RedundantEpochFence => (
            "redundant-epoch-fence",
            Performance,
            "fenced",
            "",
            "a fence is within an epoch or a transaction, whose end has one",
            "only flush there, or leave it to the commit",
        ),
        Rule::Overwrite => (
            "overwrite",
            Hint,
            "stored",
            "overwritten",
            "a store to @ is overwritten before it is persistent",
            "if a recovery needs the first value, flush and fence in between",
        ),
    };
    let stack = breach.place.stack;
    let caller = (severity == Performance && breach.rule != Rule::RedundantLogging)
        .then(|| places.caller(stack))
        .flatten();
    let other = breach
        .other
        .filter(|_| !other_role.is_empty())
        .map(|other| places.related(other_role, other.stack));
    let finding = Finding {
        message: message.replace('@', &format!("offset {:#x}", breach.address)),
        count: breach.count,
        first_event: Some(breach.place.event),
        related: caller.iter().cloned().chain(other).collect(),
        fix: fix.into(),
        ..places.finding(rule, severity, role, stack)
    };
    Sighting { finding, caller: caller.map(|caller| caller.location), image: None }
}
