//! `pmbench compare`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use pmbench_analysis::{Comparison, Gate, Question, Tolerance, claim_destination};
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
    /// Numeric columns or counters to compare, as in bandwidth,lat_p99,perf/cycles [default:
    /// bandwidth,cpu_cost,energy_cost; without bytes, the same per operation]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    metric: Vec<String>,
    /// Exit with 1 if anything is worse than its baseline by more than this (10%, or 1.1), or
    /// cannot be checked
    #[arg(long, value_name = "LIMIT")]
    fail_above: Option<Tolerance>,
    /// Also fail where the runs cannot rule that out: too few runs, a wide interval, a point that
    /// only one side has, or different drivers
    #[arg(long, requires = "fail_above")]
    strict: bool,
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
        gate: fail_above.map(|tolerance| Gate { tolerance, is_strict: arguments.strict }),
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
    match fail_above {
        Some(limit) if arguments.strict => {
            output::status(format_args!(
                "Passed: the runs rule out that anything is worse by over {limit}."
            ));
        }
        Some(limit) => {
            output::status(format_args!("Passed: nothing is shown to be worse by over {limit}."));
        }
        None => {}
    }
    Ok(Outcome::Fine)
}
