//! What `sweep` and `measure` share: say what will run, run it, and show the results.

use std::io::IsTerminal;
use std::path::Path;

use anyhow::{Error, Result};
use pmbench_analysis::{Format, Inputs, Options, Report};
use pmbench_host::interrupt;
use pmbench_runner::{Config, Ending, Sweep};
use pmbench_schema::text::count;
use pmbench_schema::units::format_duration;
use pmbench_schema::{Original, SkippedKind};

use crate::presentation::{locations, print_verdict};
use crate::progress::Progress;
use crate::{Outcome, logging, output};

const PREVIEWED_RUNS: usize = 10;

/// How the results are to be shown is checked now, and not after hours of measuring.
pub(crate) fn plan(config: Config, options: &pmbench_runner::Options) -> Result<(Sweep, Options)> {
    let shown = read_options(&config)?;
    let original = config.stands_in_for().cloned();
    let parameters = config.parameters().to_vec();
    let sweep = Sweep::plan(config, options)?;
    let names = Vec::from_iter(sweep.targets().iter().map(|target| target.name.clone()));
    shown.check_targets(&names, sweep.skipped(), original.as_ref(), &parameters)?;
    Ok((sweep, shown))
}

/// How the results of `config` are to be shown, with its keys and metrics checked.
pub(crate) fn read_options(config: &Config) -> Result<Options> {
    let shown = Options::read(config.source())?;
    let shown = shown.for_stand_in_if(config.stands_in_for().is_some()).clone();
    shown.check_names(config.parameters())?;
    Ok(shown)
}

/// `--dry-run`. What decides whether to start comes last, where it stays on the screen.
pub(crate) fn preview(
    sweep: &Sweep,
    strict: bool,
    print: fn(&str) -> Result<()>,
) -> Result<Outcome> {
    let pending = sweep.pending();
    if pending.len() > 0 {
        // A script that reads the list gets all of it.
        let is_cut = std::io::stdout().is_terminal() && !logging::is_on();
        let shown = if is_cut { PREVIEWED_RUNS } else { usize::MAX };
        let left_out = pending.len().saturating_sub(shown);
        print("Run  Point")?;
        pending.take(shown).try_for_each(|(run, label)| print(&format!("{run:3}  {label}")))?;
        if left_out > 0 {
            print(&format!("     and {left_out} more; -v lists them"))?;
        }
        print("")?;
    }
    print(&overview(sweep))?;
    sweep.check(strict)?;
    Ok(Outcome::Fine)
}

pub(crate) fn begin(sweep: &mut Sweep, strict: bool) -> Result<()> {
    output::status(overview(sweep));
    sweep.check(strict)?;
    sweep.open_folder()?;
    output::status("");
    Ok(())
}

/// `unfinished` is told the result folder if not all runs were done.
pub(crate) fn carry_out(
    (mut sweep, shown): (Sweep, Options),
    strict: bool,
    progress: Progress,
    unfinished: impl Fn(&Path),
) -> Result<Outcome> {
    begin(&mut sweep, strict)?;
    let folder = sweep.folder().to_owned();
    let ending = sweep.run(&mut |event| progress.show(event));
    drop(progress);
    Ok(wrap_up(ending, &folder, &shown, unfinished))
}

/// Whatever ended the sweep, the finished runs get their summary.
pub(crate) fn wrap_up(
    ending: Result<Ending>,
    folder: &Path,
    shown: &Options,
    unfinished: impl Fn(&Path),
) -> Outcome {
    let outcome = match ending {
        Ok(Ending::Complete) => match conclude_unless_interrupted(folder, shown) {
            Ok(outcome) => return outcome,
            Err(error) => fail(&error),
        },
        Ok(Ending::Interrupted { signal }) => {
            // First, since the summary of a large sweep takes seconds.
            output::status("Interrupted.");
            if let Err(error) = conclude(folder, shown) {
                fail(&error);
            }
            Outcome::Interrupted { signal }
        }
        Err(error) => {
            let _ = conclude(folder, shown);
            fail(&error)
        }
    };
    unfinished(folder);
    outcome
}

fn fail(error: &Error) -> Outcome {
    output::error(format_args!("{error:#}"));
    Outcome::Failed
}

/// All runs are stored by now, so Ctrl-C need not wait for the figures.
fn conclude_unless_interrupted(folder: &Path, shown: &Options) -> Result<Outcome> {
    let (its_folder, shown) = (folder.to_owned(), shown.clone());
    let concluded = interrupt::abandonable(move || conclude(&its_folder, &shown));
    match (concluded, interrupt::signal()) {
        (Err(_), Some(signal)) => {
            output::status(format_args!(
                "Interrupted. All runs are in {}, and `pmbench report` makes their report.",
                folder.display()
            ));
            Ok(Outcome::Interrupted { signal })
        }
        (concluded, _) => concluded?,
    }
}

/// What will run and what will not, with each cause and remedy.
pub(crate) fn overview(sweep: &Sweep) -> String {
    let time = match sweep.duration() {
        (time, true) => format!("{} of measuring plus set-up", format_duration(time)),
        (time, false) => format!(
            "{} for the idle baseline and any timed runs, plus the time that the other runs take",
            format_duration(time)
        ),
    };
    let name = sweep.name().to_owned()
        + &sweep.shard().map(|shard| format!(", shard {shard}")).unwrap_or_default();
    let mut lines = vec![match (sweep.pending().len(), sweep.finished_before()) {
        (0, 0) => format!("{name}: no runs"),
        (0, done) => format!("{name}: nothing is left to do after {}", count(done, "finished run")),
        (pending, 0) => format!("{name}: {}, {time}", count(pending, "run")),
        (pending, done) => {
            format!("{name}: {} after the {done} finished, {time}", count(pending, "run"))
        }
    }];
    lines.extend(sweep.targets().iter().map(|t| format!("  target {}: {}", t.name, t.description)));
    lines.extend(
        Some(sweep.sensors())
            .filter(|all| !all.is_empty())
            .map(|all| format!("  collectors: {}", all.join(", "))),
    );
    lines.extend(sweep.energy_domain().map(|domain| format!("  energy domain: {domain}")));
    lines.extend(sweep.skipped().iter().map(|skip| match skip.kind {
        SkippedKind::Collector => format!("  skipped collector {}: {}", skip.name, skip.reason),
        _ => format!(
            "  skipped {} ({}): {}",
            skip.name,
            count(skip.runs as usize, "run"),
            skip.reason
        ),
    }));
    lines.extend(sweep.notes().iter().map(|note| format!("  note: {note}")));
    lines.join("\n")
}

/// What comes before all else, if a stand-in is to run.
pub(crate) fn announce_stand_in(Original { name, missing, .. }: &Original) -> String {
    let missing = String::from_iter(missing.iter().map(|reason| format!("  {reason}\n")));
    format!(
        "The config {name} cannot run here, since none of its targets on PM is available. This \
         is missing:\n{missing}The config's stand-in runs instead, on emulated Optane: the \
         numbers come from a model, and not from real PM.\n"
    )
}

/// Reads the results back from disk, so that what is shown is what was stored.
pub(crate) fn conclude(folder: &Path, shown: &Options) -> Result<Outcome> {
    let inputs = Inputs::read(&[folder.into()])?;
    let report = Report::new(&inputs, shown)?;
    let (written, text) = (report.write(folder), report.text(Format::Terminal, None)?);
    if !text.is_empty() {
        output::status("");
        output::result(text)?;
        output::status("");
    }
    report.warnings().iter().for_each(output::warning);
    let failures = report.failures();
    failures.iter().for_each(output::error);

    output::result(format_args!("Results: {}", folder.display()))?;
    output::result(locations(&written?))?;
    print_verdict(&report)?;
    Ok(if failures.is_empty() { Outcome::Fine } else { Outcome::Failed })
}
