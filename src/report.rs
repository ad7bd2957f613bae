//! `pmbench report`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use pmbench_analysis::{Inputs, Report, claim_destination};

use crate::presentation::{Presentation, locations, print_verdict};
use crate::{Outcome, crash, output};

const EXAMPLES: &str = "\
Without --out, each result folder gets its report rebuilt in place. With it, all inputs are drawn
together; their runs are never averaged. [report] and [[figure]] of a config choose what is shown.

Examples:
  pmbench report results/nova --width one-column --font serif --set report.caption=false
  pmbench report results/nova --set report.x=bs --set report.only.numjobs=4
  pmbench report results/engines --set report.series=ioengine --set report.columns=target
  pmbench report results/nova --format latex --table power-domains
  pmbench report results/old results/new --config paper.toml --out paper
  pmbench report fio-*.json powenetics.csv";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct ReportArguments {
    /// The inputs: result folders, fio's JSON output (files, or a folder of repetitions), or
    /// Powenetics CSV files
    #[arg(required = true, value_name = "DIR")]
    inputs: Vec<PathBuf>,
    /// Write one report on all inputs to this folder, which must be new, empty or an earlier report
    /// [default: the result folder, or results/NAME-TIMESTAMP]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The width of the figures: one-column, two-column, or a length like 85mm [default:
    /// two-column]
    #[arg(long)]
    width: Option<String>,
    /// The font of the figures: sans, serif, or a .ttf or .otf file [default: sans]
    #[arg(long)]
    font: Option<String>,
    #[command(flatten)]
    presentation: Presentation,
}

pub(crate) fn run(arguments: &ReportArguments) -> Result<Outcome> {
    let paths = &arguments.inputs[..];
    if let ([folder], None) = (paths, &arguments.out)
        && let Some(rebuilt) = crash::rebuild_report(folder)
    {
        return rebuilt.map(|()| Outcome::Fine);
    }
    if let Some(out) = &arguments.out {
        let is_input = matches!(paths, [only] if Inputs::is_result_folder(only) && only.canonicalize().ok() == out.canonicalize().ok());
        let _held = (!is_input).then(|| claim_destination(Some(out), "")).transpose()?;
        return report(arguments, paths, Some(out)).map(|()| Outcome::Fine);
    }
    let (folders, others): (Vec<_>, Vec<_>) =
        paths.iter().cloned().partition(|path| Inputs::is_result_folder(path));
    if !others.is_empty() {
        report(arguments, &others, None)?;
    }
    for folder in &folders {
        report(arguments, std::slice::from_ref(folder), Some(folder))?;
    }
    if folders.len() + others.len().min(1) > 1 {
        output::status("To draw these folders in one report, give --out.");
    }
    Ok(Outcome::Fine)
}

fn report(arguments: &ReportArguments, paths: &[PathBuf], out: Option<&Path>) -> Result<()> {
    let inputs = Inputs::read(paths)?;
    let width = arguments.width.as_ref().map(|width| format!("report.width={width}"));
    let font = arguments.font.as_ref().map(|font| format!("report.font={font}"));
    let options = arguments.presentation.options(inputs.config(), width.into_iter().chain(font))?;
    let report = Report::new(&inputs, &options)?;
    let text =
        report.text(arguments.presentation.format(), arguments.presentation.table.as_deref())?;
    let written = match out {
        Some(out) => report.write(out)?,
        None => report.write(&claim_destination(None, &inputs.name())?)?,
    };
    if !text.is_empty() {
        output::result(text)?;
        output::status("");
    }
    // A run that failed then is no failure now.
    report.warnings().iter().chain(&report.failures()).for_each(output::warning);
    if !arguments.presentation.is_for_terminal() {
        output::status(locations(&written));
        return Ok(());
    }
    output::result(locations(&written))?;
    if arguments.presentation.table.is_none() {
        print_verdict(&report)?;
    }
    Ok(())
}
