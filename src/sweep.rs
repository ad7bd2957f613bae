//! `pmbench sweep`.

use std::path::Path;

use anyhow::Result;
use pmbench_analysis::Report;
use pmbench_runner::{Config, Ending, Options, Sweep};
use pmbench_schema::units::format_duration;
use pmbench_schema::{Results, SkippedKind};

use crate::Outcome;
use crate::cli::SweepArguments;
use crate::output::{self, runs};
use crate::progress::Progress;

pub(crate) fn run(arguments: &SweepArguments) -> Result<Outcome> {
    let config = Config::load(&arguments.config, &arguments.set, arguments.quick)?;
    let options = Options {
        out: arguments.out.clone(),
        resume: arguments.resume,
        dry_run: arguments.dry_run,
        format_devices: arguments.format_device.clone(),
    };
    let mut sweep = Sweep::plan(config, &options)?;
    if arguments.dry_run {
        output::result(overview(&sweep))?;
        sweep.check(arguments.strict)?;
        output::result("\nRun  Point")?;
        sweep
            .pending()
            .try_for_each(|(run, label)| output::result(format_args!("{run:3}  {label}")))?;
        return Ok(Outcome::Fine);
    }
    output::status(overview(&sweep));
    sweep.check(arguments.strict)?;
    sweep.open_folder()?;
    output::status("");

    let folder = sweep.folder().to_owned();
    let progress = Progress::new();
    let ending = sweep.run(&mut |event| progress.show(event));
    drop(progress);

    // Whatever ended the sweep, the finished runs get their summary.
    let concluded = conclude(&folder);
    let resume = || {
        output::status(format_args!(
            "The finished runs are kept. To go on: {}",
            resume_command(arguments, &folder)
        ))
    };
    match (ending, concluded) {
        (Ok(Ending::Complete), Ok(outcome)) => Ok(outcome),
        (Ok(Ending::Interrupted { signal }), concluded) => {
            concluded.err().inspect(|error| output::error(format_args!("{error:#}")));
            output::status("Interrupted.");
            resume();
            Ok(Outcome::Interrupted { signal })
        }
        (Err(error), _) | (_, Err(error)) => {
            output::error(format_args!("{error:#}"));
            resume();
            Ok(Outcome::Failed)
        }
    }
}

/// What will run and what will not, with each cause and remedy.
pub(crate) fn overview(sweep: &Sweep) -> String {
    let mut lines = vec![match (sweep.pending().len(), sweep.finished_before()) {
        (0, 0) => format!("{}: no runs", sweep.name()),
        (0, done) => format!("{}: all {} are finished", sweep.name(), runs(done)),
        (pending, done) => format!(
            "{}: {}{}, {} of measuring plus set-up",
            sweep.name(),
            runs(pending),
            if done > 0 { format!(" after the {done} finished") } else { String::new() },
            format_duration(sweep.duration())
        ),
    }];
    lines.extend(sweep.targets().iter().map(|t| format!("  target {}: {}", t.name, t.description)));
    lines.extend(sweep.energy_domain().map(|domain| format!("  energy domain: {domain}")));
    lines.extend(sweep.skipped().iter().map(|skip| match skip.kind {
        SkippedKind::Collector => format!("  skipped collector {}: {}", skip.name, skip.reason),
        _ => format!("  skipped {} ({}): {}", skip.name, runs(skip.runs as usize), skip.reason),
    }));
    lines.extend(sweep.notes().iter().map(|note| format!("  note: {note}")));
    lines.join("\n")
}

/// Reads the results back from disk, so that what is shown is what was stored.
fn conclude(folder: &Path) -> Result<Outcome> {
    let results = Results::read(folder)?;
    let report = Report::new(&results);
    let figures = report.write(folder);
    if !results.runs.is_empty() {
        output::status("");
        output::result(report.table())?;
        output::status("");
    }
    report.warnings().iter().for_each(output::warning);
    let failures = report.failures();
    failures.iter().for_each(output::error);

    output::result(format_args!("Results: {}", folder.display()))?;
    match &figures?[..] {
        [] => {}
        [png, _svg] => output::result(format_args!("Figure:  {}", png.display()))?,
        [first, ..] => {
            output::result(format_args!("Figures: {}", first.with_file_name("").display()))?
        }
    }
    Ok(if failures.is_empty() { Outcome::Fine } else { Outcome::Failed })
}

/// The user's own command line, so that `--set` and the rest stay the same.
fn resume_command(arguments: &SweepArguments, folder: &Path) -> String {
    let mut words: Vec<_> = std::env::args_os().collect();
    let mut added = Vec::new();
    added.extend((!arguments.resume).then(|| "--resume".into()));
    if arguments.out.is_none() {
        added.extend(["--out".into(), folder.into()]);
    }
    // Right after `sweep`, where no `--` can have ended the options.
    words.splice(2..2, added);
    let quoted = words.iter().map(|word| {
        let word = word.to_string_lossy();
        shlex::try_quote(&word).map(|quoted| quoted.into_owned()).unwrap_or_default()
    });
    quoted.collect::<Vec<_>>().join(" ")
}
