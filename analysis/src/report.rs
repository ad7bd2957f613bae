//! Everything that is derived from some results: tables, findings, figures and the page.

use std::path::{Path, PathBuf};

use anyhow::Result;
use rayon::prelude::*;

use crate::compare::{self, Pairing, sentences};
use crate::figure::Figures;
use crate::marks::Marks;
use crate::output::{Folder, Texts};
use crate::page::Page;
use crate::summary::{Summary, common_marks};
use crate::table::format::Format;
use crate::{Inputs, Options, document, doubts, table};

/// A longer table is left to its files, unless it is the summary or is asked for.
const MAX_ROWS_IN_PASSING: usize = 40;
/// Each holds a whole image in memory.
const FIGURES_AT_ONCE: usize = 4;

pub struct Report<'a> {
    inputs: &'a Inputs,
    /// Before the selection.
    everything: Summary<'a>,
    /// Of all that is selected.
    common_marks: Marks,
    texts: Texts,
    figures: Figures,
    warnings: Vec<String>,
}

pub struct Written {
    pub page: PathBuf,
    pub tables: Option<PathBuf>,
    /// The PNG of each.
    pub figures: Vec<PathBuf>,
}

impl<'a> Report<'a> {
    pub fn new(inputs: &'a Inputs, options: &Options) -> Result<Self> {
        let options = options.for_stand_in_if(inputs.are_stand_ins());
        let everything = Summary::new(&inputs.sources)?;
        let absent_names = options.check_results(&everything, &inputs.skipped())?;
        let summary = everything.select(&options.selection)?;
        let mut warnings = [
            inputs.remarks(),
            doubts::machines(&summary),
            doubts::warnings(&summary),
            doubts::remarks(&summary),
            absent_names,
        ]
        .concat();
        if summary.points.is_empty() && !everything.points.is_empty() {
            warnings
                .push("`targets` and `only` in [report] leave no run to show; widen them".into());
        }
        let mut texts = texts(&summary, options, &mut warnings)?;
        texts.tables.extend(table::power::rails(&inputs.recordings)?);
        let mut figures = Figures::new(inputs, &everything, &options.figures)?;
        warnings.append(&mut figures.warnings);
        let common_marks = common_marks(&summary.all());
        Ok(Self { inputs, everything, common_marks, texts, figures, warnings })
    }

    /// The table of this name or, without one, the summary and the short tables of measurements.
    /// A table that has a brief form is given in that.
    pub fn text(&self, format: Format, table: Option<&str>) -> Result<String> {
        let is_usual = |table: &table::Table| {
            !["best", "overload"].contains(&table.name) && table.rows() <= MAX_ROWS_IN_PASSING
        };
        self.texts.tables_as(format, table, is_usual)
    }

    /// For the end of the terminal's output: where overload begins, which strategy to use and what
    /// that saves. Results without such a verdict have their main findings.
    pub fn verdict(&self) -> Option<String> {
        self.texts.verdicts_as(Format::Terminal).or_else(|| {
            let marks = Vec::from_iter(self.common_marks.iter().map(|mark| mark.word()));
            let marks =
                if marks.is_empty() { String::new() } else { format!(" ({})", marks.join(", ")) };
            Some(format!(
                "Headlines{marks}\n\n{}",
                Format::Terminal.sentences(&self.texts.headlines)?
            ))
        })
    }

    /// Each doubt about the results or their files, with its next step.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Empty only if no run failed, whether it is shown or not.
    pub fn failures(&self) -> Vec<String> {
        doubts::failures(&self.everything)
    }

    pub fn write(&self, path: &Path) -> Result<Written> {
        let (mut folder, figures) = (Folder::open(path)?, &self.figures.all);
        if !self.inputs.sources.is_empty() {
            folder.write("summary.csv", &table::summary::file(&self.everything)?)?;
        }
        self.texts.write(&mut folder)?;
        for some in figures.chunks(FIGURES_AT_ONCE) {
            let rendered: Vec<_> =
                some.par_iter().map(|figure| figure.render()).collect::<Result<_>>()?;
            for (figure, files) in some.iter().zip(rendered) {
                for (ending, contents) in files {
                    folder.write(&format!("figures/{}.{ending}", figure.name), &contents)?;
                }
            }
        }
        let page = Page {
            inputs: self.inputs,
            summary: &self.everything,
            texts: &self.texts,
            figures,
            warnings: &self.warnings,
        };
        folder.write("report.html", page.render()?.as_bytes())?;
        folder.write(
            "report.tex",
            document::render(&self.inputs.name(), figures, &self.texts).as_bytes(),
        )?;
        folder.close()?;
        let figures =
            figures.iter().map(|figure| path.join(format!("figures/{}.png", figure.name)));
        Ok(Written {
            page: path.join("report.html"),
            tables: self.texts.tables.first().map(|_| path.join("tables/")),
            figures: figures.collect(),
        })
    }
}

fn texts(summary: &Summary, options: &Options, warnings: &mut Vec<String>) -> Result<Texts> {
    let (points, metrics) = (summary.all(), compare::usual_metrics(summary));
    let (contests, courses) =
        (compare::contests(&points, &metrics), compare::courses(summary, &points));
    // The results of a sweep must not depend on its baseline having run.
    let has_runs = |name: &&String| {
        points.iter().any(|it| it.ok_runs() > 0 && summary.targets[it.target].answers_to(name))
    };
    let name = options.baselines.iter().find(has_runs).or(options.baselines.first());
    let baseline = name.and_then(|name| {
        compare::target_named(summary, name)
            .map(compare::Baseline::Target)
            .inspect_err(|error| warnings.push(format!("there are no ratios: {error}")))
            .ok()
    });
    let pairing =
        baseline.map(|baseline| Pairing::new(summary, baseline, &metrics)).unwrap_or_default();
    warnings.extend([&pairing.warnings[..], &pairing.gaps, &pairing.losses].concat());
    let tables = [
        (!points.is_empty()).then(|| table::summary::table(summary)).transpose()?,
        table::power::domains(summary)?,
        table::counters::table(summary)?,
        table::cpu_time::table(summary)?,
        table::profile::table(summary, warnings)?,
        table::verdicts::ratios(summary, &pairing)?,
        table::verdicts::best(summary, &contests)?,
        table::verdicts::overload(summary, &courses)?,
    ];
    let findings = [
        sentences::records(summary, &metrics),
        sentences::best(summary, &contests),
        sentences::ratios(summary, &pairing),
        sentences::overload(summary, &courses),
    ];
    let findings = findings.concat();
    let verdicts = compare::verdicts(summary, &courses, options.verdict.as_deref());
    Ok(Texts {
        tables: tables.into_iter().flatten().collect(),
        headlines: compare::headlines(summary, &verdicts, &findings),
        findings,
        verdicts,
    })
}
