//! One run of a program, held against the rules while it runs.

mod files;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use pmbench_host::find_program;
use pmbench_native::{
    Detail, Ended, Ending, FileEvent, Limit, Recorder, Run, Session, Sink, Tracer, obstacle,
};
use pmbench_report::{Finding, Kind, Report, Severity, TestResult};
use pmbench_rules::run::{Checker, Totals};
use pmbench_schema::text::count;
use pmbench_trace::{Entry, Event, FileId, Owner, Record};

use crate::ledger::Ledger;
use crate::places::{Places, name_files};
use crate::suppress::Suppressions;
use crate::{Concluded, breaches, ending, folder};
use files::PmFiles;

/// Without a time limit, a program that does nothing to the file for so long counts as hung.
const IDLE_LIMIT: Duration = Duration::from_secs(60);

pub struct Check<'a> {
    /// Files, folders and pool sets.
    pub pm: &'a [PathBuf],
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
    files: PmFiles<'a>,
    /// How many files have a path in the trace. A lone file needs none.
    named_files: usize,
    events: u64,
}

impl Sink for Judge<'_> {
    #[inline]
    fn take(&mut self, record: &Record, owner: Owner) -> Result<()> {
        let record = &Record { number: self.events, ..*record };
        self.events += 1;
        self.checker.step(record, owner);
        if let Some(recorder) = &mut self.recorder
            && let Err(error) = recorder.write(record)
        {
            self.results.note(Err(error));
            self.recorder = None;
        }
        Ok(())
    }

    fn take_file(&mut self, event: &FileEvent) -> Result<()> {
        self.files.take(event)
    }

    fn take_mapping(&mut self, file: FileId, bytes: Option<u64>) -> Result<()> {
        let paths = self.files.paths.clone();
        for (&file, path) in paths.iter().skip(self.named_files).filter(|_| paths.len() > 1) {
            let mut name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            if paths
                .range(..file)
                .any(|(_, other)| other != path && other.file_name() == path.file_name())
            {
                name += &format!(".{}", file.0);
            }
            self.take(
                &Record::bare(0, Event::Path { path: &name, entry: Some(Entry::File(file)) }),
                Owner::Library,
            )?;
            self.named_files += 1;
        }
        let bytes = bytes.or_else(|| Some(paths.get(&file)?.metadata().ok()?.len()));
        match bytes.filter(|&bytes| bytes < FileId::MAX_BYTES) {
            Some(bytes) => {
                self.take(&Record::bare(0, Event::Length(file.address(bytes))), Owner::Library)
            }
            None => Ok(()),
        }
    }
}

impl Check<'_> {
    fn pm_names(&self) -> String {
        Vec::from_iter(self.pm.iter().map(|path| path.display().to_string())).join(", ")
    }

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
    let (mut ledger, tracer, name) = (
        Ledger::new(Suppressions::read(check.suppressions)?),
        Arc::new(Tracer::new()?),
        check.name(),
    );
    let trace = |path: PathBuf| {
        let file =
            File::create_new(&path).with_context(|| format!("cannot write {}", path.display()))?;
        Recorder::new(&tracer, BufWriter::new(file))
    };
    let recorder = check.keeps_trace.then(|| trace(out.join("trace"))).transpose()?;
    let started = folder::started();
    let mut session = Session::new(&tracer, None)?;
    let mut judge = Judge {
        checker: Checker::default(),
        recorder,
        results: folder::Writer::new(out),
        files: PmFiles::new(check.pm, session.files().clone()),
        named_files: 0,
        events: 0,
    };
    let limit = match check.timeout {
        Some(timeout) => Limit::Total(timeout),
        None if io::stdin().is_terminal() => Limit::None,
        None => Limit::Idle(IDLE_LIMIT),
    };
    let run = Run { limit, is_in_foreground: true, ..Run::new(Detail::Stores) };
    let ended = session.run(Command::new(found).arg0(program).args(arguments), &run, &mut judge)?;
    if let Some(recorder) = judge.recorder {
        judge.results.note(recorder.finish().map(drop));
    }

    let (breaches, totals) = judge.checker.finish(ended.ending == Ending::Success);
    for mut raw in breaches::findings(breaches.iter(), &Places(&tracer)) {
        raw.finding.test = name.clone();
        name_files(&mut raw.finding, |file| judge.files.name(file));
        ledger.add(raw);
    }
    for finding in ending::blind_spots(&name, &ended.seen, &tracer, Severity::Error)
        .into_iter()
        .filter(|_| ended.seen.has_mapped)
    {
        ledger.add(finding);
    }
    if ended.seen.has_mapped || !ended.seen.has_mapped_others() {
        for finding in judge.files.blind_spots(&ended.seen, &Places(&tracer)) {
            ledger.add(Finding { test: name.clone(), ..finding });
        }
    }
    let blind_spot = ledger
        .first_blind_spot()
        .filter(|_| ended.ending == Ending::Success && !ledger.has_fault());
    let has_nothing_to_judge = totals.judged_stores == 0 && !ledger.has_fault();
    let reason = failure(check, &ended, has_nothing_to_judge).filter(|_| blind_spot.is_none());
    let is_obstacle = matches!(ended.ending, Ending::Success | Ending::Untraceable { .. });
    let obstacle = blind_spot.or(reason.clone().filter(|_| is_obstacle));
    let obstacle = obstacle.map(|reason| format!("{name} could not be checked: {reason}"));
    let result = match reason {
        Some(reason) => ending::failed(&name, reason, String::new(), &ended.ending, &tracer),
        None => TestResult { name: name.clone(), ..TestResult::default() },
    };
    let words = Vec::from_iter(check.command.iter().map(|word| word.to_string_lossy()));
    let mut report = Report {
        name,
        kind: Kind::Run,
        facts: vec![("pm".into(), check.pm_names())],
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

fn failure(
    check: &Check,
    Ended { ending, seen }: &Ended,
    has_nothing_to_judge: bool,
) -> Option<String> {
    let advice = match (ending, check.timeout) {
        (Ending::TimedOut { .. }, None) => {
            " without a store to the file; if it needs longer, give `--timeout`"
        }
        (Ending::TimedOut { .. }, Some(_)) => "; if it needs longer, raise `--timeout`",
        _ => "",
    };
    match ending::describe(ending, check.timeout.unwrap_or(IDLE_LIMIT)) {
        Some(how) => Some(format!("it {how}{advice}")),
        None if !seen.has_mapped => Some(format!("it never maps {}: {}", check.pm_names(), seen.why_unmapped())),
        None => has_nothing_to_judge.then(|| format!(
            "it makes no store of its own to {}, so the rules have nothing to judge; check a run that changes the data",
            check.pm_names()
        )),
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
                "The trace has {} ({judged_stores} made by the program's own code), {}, {} and \
                 {}, on {}.",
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
    ];
    report
        .remarks
        .extend(remarks.into_iter().filter_map(|(applies, remark)| applies.then_some(remark)));
}
