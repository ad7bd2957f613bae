//! `[report]` and `[[figure]]`: what to show, and how. `docs/reference/results/figures.md`
//! describes every key.

pub(crate) mod axes;
mod length;
mod looks;
mod mentions;
mod selection;
#[cfg(test)]
mod tests;

use anyhow::{Result, ensure};
pub(crate) use axes::{Axes, AxisOptions};
pub(crate) use length::{ONE_COLUMN, TWO_COLUMNS};
use length::{length, width};
pub(crate) use looks::{Colour, FontChoice, GREY, Intervals, LegendPlace, Looks};
use mentions::{Mentions, Names};
use pmbench_config::values::{choice, flag, name, number, suggest, text};
use pmbench_config::{Keys, Node, SWEEP_TABLES, Section, stand_in_setting, stand_in_tree};
use pmbench_schema::ConfigSource;
#[cfg(test)]
pub(crate) use selection::Only;
pub(crate) use selection::Selection;
use strum::{IntoStaticStr, VariantArray};

use crate::metric::{Metric, names};

const TOP: Keys = Keys("the top level", SWEEP_TABLES, advice);
/// With the keys that both tables have.
macro_rules! and_shared {
    ($($own:literal),*) => {
        &[$($own,)* "targets", "labels", "only", "width", "height", "caption",
          "x", "columns", "series", "axis", "channels", "repetition", "relative_to",
          "font", "colours", "colors", "legend", "intervals"]
    };
}
const REPORT: Keys = Keys("[report]", and_shared!["figures", "baseline", "verdict"], advice);
const FIGURE: Keys =
    Keys("[[figure]]", and_shared!["name", "kind", "title", "metrics", "parts"], advice);

/// How results are to be shown.
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) selection: Selection,
    /// The first of them that has runs is the baseline.
    pub(crate) baselines: Vec<String>,
    /// The targets that get a verdict. By default, those on which a strategy was measured.
    pub(crate) verdict: Option<Vec<String>>,
    pub(crate) figures: Vec<FigureOptions>,
    mentions: Mentions,
    /// Those of the config's `[stand_in]`.
    stand_in: Option<Box<Self>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Kind {
    #[default]
    Efficiency,
    Bars,
    Breakdown,
    Pareto,
    Latency,
    Cdf,
    Curve,
    Power,
}

/// What a `breakdown` divides CPU time into.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Parts {
    /// User, system and interrupt time.
    Modes,
    Functions,
    Threads,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct FigureOptions {
    pub(crate) kind: Kind,
    /// Set if a `[[figure]]` asks for it, which deserves a word if it cannot be drawn.
    pub(crate) name: Option<String>,
    pub(crate) title: Option<String>,
    pub(crate) metrics: Option<Vec<String>>,
    pub(crate) selection: Selection,
    pub(crate) width: f64,
    /// Of one panel.
    pub(crate) height: Option<f64>,
    pub(crate) has_caption: bool,
    pub(crate) x: Option<String>,
    /// `Some(None)` asks for no columns.
    pub(crate) columns: Option<Option<String>>,
    pub(crate) series: Option<String>,
    pub(crate) axes: Axes,
    pub(crate) channels: Option<Vec<String>>,
    /// Whether its `[[figure]]` names them.
    pub(crate) has_own_channels: bool,
    pub(crate) repetition: Option<u32>,
    pub(crate) parts: Option<Parts>,
    /// The target whose values become 1.
    pub(crate) relative_to: Option<String>,
    pub(crate) looks: Looks,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        self.into()
    }

    /// Without a `[[figure]]`. `efficiency` has bars by itself where they suit.
    fn usual() -> Vec<Self> {
        Self::VARIANTS.iter().copied().filter(|&kind| kind != Self::Bars).collect()
    }

    /// The keys of a `[[figure]]` that mean nothing for this kind, each with a remedy.
    fn foreign_keys(self) -> Vec<(&'static str, &'static str)> {
        let mut keys = match self {
            Self::Power => vec![
                ("metrics", "choose its lines with `channels`"),
                ("relative_to", "draw the metric `power` as bars instead"),
            ],
            Self::Cdf => vec![
                ("metrics", "it always shows latency"),
                ("x", "latency is its x axis, so use `series`, `columns` or `only`"),
            ],
            _ => Vec::new(),
        };
        if self != Self::Breakdown {
            keys.push(("parts", "add kind = \"breakdown\""));
        }
        keys
    }
}

impl Options {
    /// Whether an argument of `--set` is about the report.
    pub fn takes(argument: &str) -> bool {
        let argument = stand_in_setting(argument).unwrap_or(argument);
        let table = argument.split(['.', '=']).next().unwrap_or_default();
        matches!(table.trim(), "report" | "figure")
    }

    pub fn read(source: &ConfigSource) -> Result<Self> {
        let mut root = pmbench_config::parse(&source.file, &source.text)?;
        // The config of a matrix lends its meters to a command or a job file, but not its figures.
        if root.has("target") && (source.command.is_some() || source.job_file.is_some()) {
            root = pmbench_config::parse(&source.file, "")?;
        }
        let mut overrides = source.overrides.clone();
        overrides.retain(|argument| Self::takes(argument));
        let stand_in = stand_in_tree(&root, &overrides)?;
        for argument in &overrides {
            pmbench_config::apply(&mut root, argument)?;
        }
        let options = Self::of_tree(&root)?;
        let stand_in = stand_in.as_ref().map(Self::of_tree).transpose()?;
        Ok(Self { stand_in: stand_in.map(Box::new), ..options })
    }

    /// Those of the config's `[stand_in]`, if it has one and the results are a stand-in's.
    pub fn for_stand_in_if(&self, is_stand_in: bool) -> &Self {
        self.stand_in.as_deref().filter(|_| is_stand_in).unwrap_or(self)
    }

    fn of_tree(root: &Node) -> Result<Self> {
        let top = Section::new(root, &TOP)?;
        let (report, mut mentions) = (top.table("report", &REPORT)?, Mentions::default());
        let defaults =
            FigureOptions { width: TWO_COLUMNS, has_caption: true, ..FigureOptions::default() };
        let shared = defaults.changed_by(&report, &mut mentions, None)?;
        let baselines = report.list("baseline", name)?.unwrap_or_default();
        for name in &baselines {
            mentions.targets.add(name, report.origin("baseline"));
        }
        let verdict = report.list("verdict", name)?;
        for name in verdict.iter().flatten() {
            mentions.targets.add(name, report.origin("verdict"));
        }

        let asked = top.tables("figure")?;
        let kinds = report.list("figures", choice(Kind::VARIANTS, Kind::name))?;
        let kinds = kinds.unwrap_or(if asked.is_empty() { Kind::usual() } else { Vec::new() });
        let mut figures =
            Vec::from_iter(kinds.into_iter().map(|kind| shared.clone().of_kind(kind)));
        for node in asked {
            let section = Section::new(node, &FIGURE)?;
            let kind = section.get("kind", choice(Kind::VARIANTS, Kind::name))?.unwrap_or_default();
            let figure = shared.clone().of_kind(kind);
            let figure = figure.changed_by(&section, &mut mentions, Some(kind))?;
            let figure = figure.completed_by(&section, &mut mentions)?;
            let is_twin = |other: &FigureOptions| section.has("name") && other.name == figure.name;
            ensure!(
                !figures.iter().any(is_twin),
                section.error("name", "two figures have this name; change one")
            );
            figures.push(figure);
        }
        Ok(Self {
            selection: shared.selection,
            baselines,
            verdict,
            figures,
            mentions,
            stand_in: None,
        })
    }
}

impl FigureOptions {
    /// The start of the names of its files.
    pub(crate) fn stem(&self) -> &str {
        self.name.as_deref().unwrap_or(self.kind.name())
    }

    /// The keys that are asked for as `x`, `columns` and `series`.
    pub(crate) fn role_keys(&self) -> impl Iterator<Item = &String> {
        self.x.iter().chain(self.columns.iter().flatten()).chain(&self.series)
    }

    /// Whether a `[[figure]]` asks for it.
    pub(crate) fn is_asked(&self) -> bool {
        self.name.is_some()
    }

    /// Without the defaults of `[report]` that mean nothing for `kind`.
    fn of_kind(mut self, kind: Kind) -> Self {
        match kind {
            Kind::Cdf => self.x = None,
            Kind::Power => self.relative_to = None,
            _ => {}
        }
        Self { kind, ..self }
    }

    /// With the keys that `[report]` and `[[figure]]` share. `[report]` has no `kind`.
    fn changed_by(
        &self,
        section: &Section,
        mentions: &mut Mentions,
        kind: Option<Kind>,
    ) -> Result<Self> {
        let relative_to = section.get("relative_to", name)?;
        if let Some(target) = &relative_to {
            mentions.targets.add(target, section.origin("relative_to"));
        }
        let mut styled = Names::default();
        let selection = self.selection.changed_by(section, mentions, &mut styled)?;
        let looks = self.looks.changed_by(section, &mut styled)?;
        match kind {
            Some(Kind::Breakdown | Kind::Power) => mentions.parts.append(styled),
            _ => mentions.series.append(styled),
        }

        let (x, series) = (section.get("x", name)?, section.get("series", name)?);
        let columns =
            section.get("columns", name)?.map(|key| Some(key).filter(|key| key != "none"));
        for (role, key) in [("x", &x), ("series", &series), ("columns", &columns.clone().flatten())]
        {
            if let Some(key) = key {
                mentions.parameters.add(key, section.origin(role));
            }
        }
        let changed = Self {
            selection,
            looks,
            relative_to: relative_to.or_else(|| self.relative_to.clone()),
            width: section.get("width", width)?.unwrap_or(self.width),
            height: section.get("height", |text| length(text, 50.0, 720.0))?.or(self.height),
            has_caption: section.get("caption", flag)?.unwrap_or(self.has_caption),
            x: x.or_else(|| self.x.clone()),
            columns: columns.or_else(|| self.columns.clone()),
            series: series.or_else(|| self.series.clone()),
            axes: self.axes.changed_by(section, mentions)?,
            channels: section.list("channels", text)?.or_else(|| self.channels.clone()),
            repetition: section.get("repetition", number(1..=1000))?.or(self.repetition),
            ..self.clone()
        };
        let keys = Vec::from_iter(changed.role_keys().map(|key| key.trim().to_lowercase()));
        ensure!(
            crate::words::distinct(&keys).len() == keys.len(),
            section.error(
                if section.has("series") { "series" } else { "columns" },
                "two of `x`, `columns` and `series` name the same setting; change one"
            )
        );
        Ok(changed)
    }

    /// With the keys that only `[[figure]]` has.
    fn completed_by(self, section: &Section, mentions: &mut Mentions) -> Result<Self> {
        let kind = self.kind.name();
        for (key, remedy) in self.kind.foreign_keys() {
            let message = format!("a figure of the kind {kind} has no `{key}`; {remedy}");
            ensure!(!section.has(key), section.error(key, message));
        }
        let metrics = section.list("metrics", text)?;
        for metric in metrics.iter().flatten() {
            mentions.metrics.add(metric, section.origin("metrics"));
            if self.kind == Kind::Breakdown {
                check_has_parts(metric).map_err(|error| section.error("metrics", error))?;
            }
        }
        Ok(Self {
            name: Some(section.get("name", figure_name)?.unwrap_or_else(|| kind.into())),
            title: section.get("title", name_of_any_length)?,
            metrics,
            has_own_channels: section.has("channels"),
            parts: section.get("parts", choice(Parts::VARIANTS, Into::into))?,
            ..self
        })
    }
}

fn check_has_parts(name: &str) -> Result<()> {
    let divisible = names::divisible();
    let has_parts = Metric::find(name, &[]).is_ok_and(|metric| divisible.contains(&&metric));
    let keys = divisible.map(|metric| &*metric.key);
    ensure!(has_parts, "{name:?} cannot be broken down; {}", suggest(name, &keys));
    Ok(())
}

fn advice(key: &str, here: &Keys) -> String {
    match [&REPORT, &FIGURE].into_iter().find(|table| table.1.contains(&key)) {
        Some(Keys(title, ..)) => format!("`{key}` belongs in {title}"),
        None => suggest(key, here.1),
    }
}

/// It becomes the name of files, which LaTeX must be able to include.
fn figure_name(value: &str) -> Result<String> {
    let is_plain = value.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    ensure!(
        is_plain && !value.starts_with('-'),
        "{value:?} cannot name a file; use letters, digits, - and _"
    );
    name(value)
}

fn name_of_any_length(value: &str) -> Result<String> {
    ensure!(value.chars().count() <= 1000, "it is too long; the limit is 1000 characters");
    Ok(value.into())
}
