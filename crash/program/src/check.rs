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
use pmbench_report::{Kind, Report, Severity, TestResult};
use pmbench_rules::run::{Checker, Totals};
use pmbench_schema::text::count;
use pmbench_trace::{Owner, Record};

use crate::ledger::Ledger;
use crate::places::Places;
use crate::suppress::Suppressions;
use crate::{Concluded, breaches, ending, folder};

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
    results: folder::Writer<'a>,
}

impl Sink for Judge<'_> {
    #[inline]
    fn take(&mut self, record: &Record, owner: Owner) -> Result<()> {
        self.checker.step(record, owner);
        if let Some(recorder) = &mut self.recorder
            && let Err(error) = recorder.write(record)
        {
            self.results.note(Err(error));
            self.recorder = None;
        }
        Ok(())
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
    let trace = |path: PathBuf| {
        let file =
            File::create_new(&path).with_context(|| format!("cannot write {}", path.display()))?;
        Recorder::new(&tracer, BufWriter::new(file))
    };
    let recorder = check.keeps_trace.then(|| trace(out.join("trace"))).transpose()?;
    let started = folder::started();
    let mut judge =
        Judge { checker: Checker::default(), recorder, results: folder::Writer::new(out) };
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
    if let Some(recorder) = judge.recorder {
        judge.results.note(recorder.finish().map(drop));
    }

    let (breaches, totals) = judge.checker.finish(ended.ending == Ending::Success);
    for mut raw in breaches::findings(breaches.iter(), &Places(&tracer)) {
        raw.finding.test = name.clone();
        ledger.add(raw);
    }
    for finding in ending::blind_spots(&name, &ended.seen, &tracer, Severity::Error)
        .into_iter()
        .filter(|_| ended.seen.has_mapped)
    {
        ledger.add(finding);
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
    Ok(Concluded { report: judge.results.finish(None, report, &[])?, obstacle })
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
                counted(flushes, "line flush"),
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
