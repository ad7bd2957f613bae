//! `pmbench compare`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use pmbench_analysis::{CompareRequest, Comparison, Gate, Tolerance, claim_destination};
use pmbench_schema::ConfigSource;

use crate::presentation::Presentation;
use crate::{Outcome, output};

const EXAMPLES: &str = "\
The output is three tables (ratios, best, overload), and their conclusions. Only points of the same load are
compared, and where an interval includes 1, no difference is shown.

Examples:
  pmbench compare results/nova --baseline nova
  pmbench compare results/new --baseline results/old --fail-above 10%
  pmbench compare results/nova --metric lat_p99 --table ratios --format csv";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct CompareArguments {
    /// The result folders, or files of fio's JSON output, to compare
    #[arg(required = true, value_name = "DIR")]
    inputs: Vec<PathBuf>,
    /// The target to compare with, or a result folder whose targets are matched by name [default:
    /// the first of several folders, or the first target of a single folder]
    #[arg(long, value_name = "TARGET|DIR")]
    baseline: Option<String>,
    /// The metrics or counters to compare, as in bandwidth,lat_p99,perf/cycles [default:
    /// bandwidth,cpu_cost,energy_cost; for runs without bytes, the rate and the costs of
    /// operations]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    metric: Vec<String>,
    /// Exit with status 1 if a metric is worse than its baseline by more than this limit (10%, or
    /// 1.1), or cannot be checked
    #[arg(long, value_name = "LIMIT")]
    fail_above: Option<Tolerance>,
    /// With --fail-above, also fail where a regression cannot be ruled out: too few runs, a wide
    /// interval, a point that only one side has, or different drivers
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
    let question = CompareRequest {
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
                "Passed: the runs rule out that any metric is worse than its baseline by over \
                 {limit}."
            ));
        }
        Some(limit) => {
            output::status(format_args!(
                "Passed: no metric is shown to be worse than its baseline by over {limit}."
            ));
        }
        None => {}
    }
    Ok(Outcome::Fine)
}
