//! `pmbench compare`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use pmbench_analysis::{Comparison, Question, Tolerance, claim_destination};
use pmbench_schema::ConfigSource;

use crate::presentation::Presentation;
use crate::{Outcome, output};

const EXAMPLES: &str = "\
It prints three tables (ratios, best, overload) and their findings. Only points of the same load are
compared, and where an interval includes 1, no difference is shown.

Examples:
  pmbench compare results/nova --baseline nova
  pmbench compare results/new --baseline results/old --fail-above 10%
  pmbench compare results/nova --metric lat_p99 --table ratios --format csv";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct CompareArguments {
    /// Result folders, or fio's JSON output
    #[arg(required = true, value_name = "DIR")]
    inputs: Vec<PathBuf>,
    /// A target, or a result folder whose targets are the baselines of their namesakes [default:
    /// the first of several folders, or the first target of one]
    #[arg(long, value_name = "TARGET|DIR")]
    baseline: Option<String>,
    /// What to compare, as in bandwidth,lat_p99 [default: bandwidth,cpu_cost,energy_cost]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    metric: Vec<String>,
    /// Exit with 1 if anything is worse than its baseline by more than this (10%, or 1.1), or
    /// cannot be checked
    #[arg(long, value_name = "LIMIT")]
    fail_above: Option<Tolerance>,
    /// Also write the tables in all formats to this new or empty folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    presentation: Presentation,
}

pub(crate) fn run(arguments: &CompareArguments) -> Result<Outcome> {
    let CompareArguments { presentation, out, fail_above, .. } = arguments;
    let _held = out.as_deref().map(|out| claim_destination(Some(out), "")).transpose()?;
    let question = Question {
        paths: arguments.inputs.clone(),
        baseline: arguments.baseline.clone(),
        metrics: arguments.metric.clone(),
        tolerance: *fail_above,
    };
    // Not the stored config: what it hides from a figure must not slip through a gate.
    let comparison =
        Comparison::new(&question, &presentation.options(ConfigSource::default(), None)?)?;
    output::result(comparison.text(presentation.format(), presentation.table.as_deref())?)?;
    out.as_deref().map(|out| comparison.write(out)).transpose()?;

    if !comparison.warnings().is_empty() || fail_above.is_some() {
        output::status("");
    }
    comparison.warnings().iter().for_each(output::warning);
    comparison.failures().iter().for_each(output::error);
    if !comparison.failures().is_empty() {
        return Ok(Outcome::Failed);
    }
    if let Some(limit) = fail_above {
        output::status(format_args!("Passed: nothing is shown to be worse by over {limit}."));
    }
    Ok(Outcome::Fine)
}
