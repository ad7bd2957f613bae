//! `pmbench compare`: ratios to a baseline, the best targets, and overload.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::compare::{self, Baseline, Gate, Judgement, Pairing, sentences};
use crate::metric::Metric;
use crate::output::{Folder, Texts};
use crate::summary::Summary;
use crate::table::format::Format;
use crate::table::verdicts;
use crate::words::distinct;
use crate::{Inputs, Options, doubts};

pub struct CompareRequest {
    pub paths: Vec<PathBuf>,
    /// A target's name or a path. By default it is the first path or, if there
    /// is only one, its first target.
    pub baseline: Option<String>,
    pub metrics: Vec<String>,
    pub gate: Option<Gate>,
}

pub struct Comparison {
    texts: Texts,
    warnings: Vec<String>,
    failures: Vec<String>,
}

impl Comparison {
    pub fn new(question: &CompareRequest, options: &Options) -> Result<Self> {
        let (inputs, base_source) = read(question)?;
        let options = options.for_stand_in_if(inputs.are_stand_ins());
        let everything = Summary::new(&inputs.sources)?;
        let counters = everything.data.counter_metrics();
        let find = |name: &String| Metric::find(name, &counters).context("bad `--metric`");
        let asked = distinct(question.metrics.iter().map(find).collect::<Result<Vec<_>>>()?);
        let absent_names = options.check_results(&everything, &inputs.skipped())?;
        let summary = everything.select(&options.selection)?;
        let baseline = match (base_source, &question.baseline) {
            (Some(source), _) => Baseline::Source(source),
            (None, Some(name)) => Baseline::Target(compare::target_named(&summary, name)?),
            (None, None) => Baseline::Target(
                summary
                    .points
                    .first()
                    .context("there are no runs to compare; finish the sweep")?
                    .target,
            ),
        };
        let metrics =
            if asked.is_empty() { compare::usual_metrics(&summary) } else { asked.clone() };
        let pairing = Pairing::new(&summary, baseline, &metrics);

        // A ranking without the baseline could name a winner that the baseline beats.
        let mut points = summary.all();
        let contests = compare::contests(&points, &metrics);
        // A folder that is the baseline stands for the past, which needs no advice on a limit.
        points.retain(|point| baseline != Baseline::Source(point.source));
        let courses = compare::courses(&summary, &points);
        // One target has no ratios, but it may have a limit.
        if summary.targets.len() > 1 || courses.is_empty() || question.gate.is_some() {
            check_outcome(&summary, &pairing, &asked)?;
        }

        let tables = [
            verdicts::ratios(&summary, &pairing)?,
            verdicts::best(&summary, &contests)?,
            verdicts::overload(&summary, &courses)?,
        ];
        let findings = [
            sentences::ratios(&summary, &pairing),
            sentences::best(&summary, &contests),
            sentences::overload(&summary, &courses),
        ];
        let mut warnings = [
            inputs.remarks(),
            absent_names,
            doubts::machines(&summary),
            doubts::warnings(&summary),
            pairing.warnings.clone(),
        ]
        .concat();
        let Judgement { failures, doubts } = match question.gate {
            Some(gate) => gate.judge(&summary, &pairing),
            None => Judgement {
                doubts: [&pairing.gaps[..], &pairing.losses].concat(),
                failures: Vec::new(),
            },
        };
        warnings.extend(doubts);
        let texts = Texts {
            tables: tables.into_iter().flatten().collect(),
            findings: findings.concat(),
            headlines: Vec::new(),
            verdicts: compare::verdicts(&summary, &courses, options.verdict.as_deref()),
        };
        Ok(Self { texts, warnings, failures })
    }

    /// The table of this name or, without one, all that `format` can hold, the findings
    /// and the verdict.
    pub fn text(&self, format: Format, table: Option<&str>) -> Result<String> {
        let mut parts = vec![self.texts.tables_as(format, table, |_| true)?];
        if table.is_none() {
            let findings = self.texts.findings.iter().map(|finding| finding.text.clone());
            parts.extend(format.sentences(&Vec::from_iter(findings)));
            parts.extend(self.texts.verdicts_as(format));
        }
        Ok(parts.join("\n\n"))
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Empty unless the tolerance is exceeded, or cannot be checked.
    pub fn failures(&self) -> &[String] {
        &self.failures
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        let mut folder = Folder::open(path)?;
        self.texts.write(&mut folder)?;
        folder.write(
            "comparison.md",
            format!("{}\n", self.text(Format::Markdown, None)?).as_bytes(),
        )?;
        folder.close()
    }
}

/// Having compared nothing must not read as having found nothing.
fn check_outcome(summary: &Summary, pairing: &Pairing, asked: &[Metric]) -> Result<()> {
    ensure!(
        summary.targets.len() > 1,
        "there is only one target; give a second folder to compare it with"
    );
    // If no point has a metric, it does not matter which points only one side has.
    let is_measured = asked.is_empty() || summary.points.iter().any(|point| point.has_any(asked));
    let gap = pairing.gaps.first().filter(|_| is_measured);
    if let Some(cause) = pairing.losses.first().or(gap).filter(|_| pairing.pairs.is_empty()) {
        bail!("nothing can be compared with {}: {cause}", pairing.baseline);
    }
    if let Some(missing) =
        asked.iter().find(|&metric| pairing.pairs.iter().all(|pair| pair.metric != *metric))
    {
        bail!("the {} cannot be compared at any load; choose another `--metric`", missing.noun());
    }
    ensure!(!pairing.pairs.is_empty(), "no run has these metrics; choose others with `--metric`");
    Ok(())
}

/// The inputs, and which of their sources is the baseline, unless a target is.
fn read(question: &CompareRequest) -> Result<(Inputs, Option<usize>)> {
    let mut paths = question.paths.clone();
    let inputs = Inputs::read(&paths)?;
    ensure!(
        inputs.recordings.is_empty(),
        "a Powenetics recording has no runs to compare; `pmbench report` draws it"
    );
    let Some(name) = &question.baseline else {
        let first = (inputs.sources.len() > 1).then_some(0);
        return Ok((inputs, first));
    };
    let Ok(real) = Path::new(name).canonicalize() else { return Ok((inputs, None)) };
    let place = paths.iter().position(|path| path.canonicalize().is_ok_and(|path| path == real));
    place.map(|at| paths.remove(at));
    // A folder that happens to have a target's name is meant only if it is one of several inputs.
    if (place.is_none() || paths.is_empty())
        && Summary::new(&inputs.sources)?.names().contains(name)
    {
        return Ok((inputs, None));
    }
    ensure!(!paths.is_empty(), "{name} is its own baseline; name a target, or a second folder");
    Ok((Inputs::read_against(name.as_ref(), &paths)?, Some(0)))
}
