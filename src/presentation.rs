//! The options that `report` and `compare` share.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use pmbench_analysis::{Format, Options, Report, Written};
use pmbench_schema::ConfigSource;

use crate::output;

#[derive(Args)]
pub(crate) struct Presentation {
    /// Take the [report] and [[figure]] tables from this TOML config
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Change a key of [report] or of a [[figure]], as in report.targets=a,b or
    /// report.labels.nova=NOVA
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// The format in which tables are printed
    #[arg(long, value_enum, default_value = "terminal")]
    format: Printed,
    /// Print only this table: summary, power-domains, counters, cpu-time, profile, power-rails,
    /// ratios, best or overload
    #[arg(long, value_name = "NAME")]
    pub(crate) table: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Printed {
    Terminal,
    #[value(alias = "md")]
    Markdown,
    Csv,
    #[value(alias = "tex")]
    Latex,
}

impl Presentation {
    pub(crate) fn format(&self) -> Format {
        match self.format {
            Printed::Terminal => Format::Terminal,
            Printed::Markdown => Format::Markdown,
            Printed::Csv => Format::Csv,
            Printed::Latex => Format::Latex,
        }
    }

    /// Otherwise, standard output must hold nothing but the tables.
    pub(crate) fn is_for_terminal(&self) -> bool {
        self.format == Printed::Terminal
    }

    /// From `--config`, or else from `stored`, with `--set` and `more` such settings.
    pub(crate) fn options(
        &self,
        stored: ConfigSource,
        more: impl IntoIterator<Item = String>,
    ) -> Result<Options> {
        for argument in &self.set {
            ensure!(
                Options::takes(argument),
                "--set {argument}: stored results cannot be changed; set `report.…` or `figure.NAME.…`"
            );
        }
        let mut source = match &self.config {
            Some(path) => pmbench_config::read_source(Some(path), &[])?,
            None => stored,
        };
        let settings = Vec::from_iter(self.set.iter().cloned().chain(more));
        let sets_font = settings.iter().any(|setting| setting.contains(".font="));
        source.overrides.extend(settings);
        let options = Options::read(&source)?;
        // A stored config may name a file of another machine, which must not keep its results shut.
        if sets_font || self.config.is_some() {
            options.check_fonts()?;
        }
        Ok(options)
    }
}

pub(crate) fn locations(written: &Written) -> String {
    let figures = match &written.figures[..] {
        [] => None,
        [only] => Some(format!("Figure:  {}", only.display())),
        [first, ..] => Some(format!("Figures: {}", first.with_file_name("").display())),
    };
    let tables = written.tables.as_ref().map(|tables| format!("Tables:  {}", tables.display()));
    let page = format!("Report:  {}", written.page.display());
    Vec::from_iter(tables.into_iter().chain(figures).chain([page])).join("\n")
}

/// It comes last, where it stays on the screen.
pub(crate) fn print_verdict(report: &Report) -> Result<()> {
    match report.verdict() {
        Some(verdict) => output::result(format_args!("\n{verdict}")),
        None => Ok(()),
    }
}
