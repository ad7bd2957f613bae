//! The columns of a frame that name points, and how any column is shown.

use std::time::Duration;

use anyhow::Result;
use pmbench_schema::units::{format_duration, format_size, format_size_roughly};
use polars::prelude::AnyValue;
use strum::IntoEnumIterator;

use super::{Cell, Column};
use crate::frame::Frame;
use crate::marks::Mark;
use crate::metric::Unit;
use crate::parameter::{Parameter, Type, Value, parse_amount};
use crate::statistics::{MAX_PLACES, Ratio, extremes, round};
use crate::summary::{Point, Summary};

pub(super) const UNMEASURED: &str = "-";

/// How a column reads.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shown {
    Text,
    /// Text that is a number or a size.
    Amount,
    Exact,
    /// To three digits, with the margin in `NAME_ci95` if there is that column.
    Number,
    /// Likewise, in the unit that suits the largest value.
    Scaled,
    /// Like a number, but no finer than a meter can tell.
    Watts,
    Nanoseconds,
    Seconds,
    Size,
    RoughSize,
    Percent,
}

impl Frame {
    /// A row for each of `points`, named by its target and by `settings`.
    pub(crate) fn of_points(
        summary: &Summary,
        points: &[&Point],
        settings: &[Parameter],
    ) -> Result<Self> {
        let targets = points.iter().map(|point| summary.label(point));
        Self::default().text("target", targets)?.settings(points, settings)
    }

    pub(super) fn settings(self, points: &[&Point], settings: &[Parameter]) -> Result<Self> {
        settings.iter().try_fold(self, |frame, parameter| {
            let (name, values) =
                (&parameter.column, points.iter().map(|point| point.setting(&parameter.key)));
            match shown_as(parameter) {
                Shown::Text | Shown::Amount => frame.text(
                    name,
                    values.map(|value| {
                        if *value == Value::Absent { String::new() } else { value.to_string() }
                    }),
                ),
                Shown::Seconds => frame.numbers(name, values.map(Value::number)),
                _ => frame.counts(name, values.map(|value| Some(value.number()? as u64))),
            }
        })
    }

    pub(crate) fn marks(self, points: &[&Point]) -> Result<Self> {
        self.marks_by(|mark| points.iter().map(move |point| point.has(mark)))
    }

    pub(crate) fn marks_by<I: Iterator<Item = bool>>(
        self,
        cells: impl Fn(Mark) -> I,
    ) -> Result<Self> {
        Mark::iter().try_fold(self, |frame, mark| frame.flags(mark.word(), cells(mark).map(Some)))
    }

    pub(super) fn show(
        &self,
        name: &str,
        heading: &str,
        unit: &str,
        shown: Shown,
    ) -> Result<Column> {
        let margins = self.numbers_in(&format!("{name}_ci95")).unwrap_or_default();
        let data = self.column(name)?;
        let mut unit = Unit { name: unit.into(), size: 1.0 };
        if shown == Shown::Scaled {
            let (_, largest) = extremes(self.numbers_in(name)?.into_iter().flatten());
            unit = Unit::for_text(&unit.name, largest);
        }
        let cell = |row: usize| {
            let (value, margin) = (data.get(row)?, margins.get(row).copied().flatten());
            let order = value.extract::<f64>().filter(|_| shown != Shown::Text);
            if shown == Shown::Amount
                && let Some(text) = value.get_str()
            {
                return Ok(Cell { text: text.into(), margin: None, order: parse_amount(text) });
            }
            let (text, margin) = match (value, order) {
                (AnyValue::Null, _) => (UNMEASURED.into(), None),
                (_, Some(number)) if matches!(shown, Shown::Number | Shown::Scaled) => {
                    round(number / unit.size, margin.map(|margin| margin / unit.size), MAX_PLACES)
                }
                (_, Some(number)) if shown == Shown::Watts => round(number, margin, 2),
                (_, Some(number)) => (write(number, shown), None),
                (value, None) => (value.str_value().into_owned(), None),
            };
            Ok(Cell { text, margin, order })
        };
        let cells = (0..data.len()).map(cell).collect::<Result<_>>()?;
        Ok(Column {
            heading: heading.into(),
            unit: unit.name,
            is_numeric: shown != Shown::Text,
            names_rows: false,
            cells,
        })
    }

    /// The target, if the frame has one, and `settings`.
    pub(super) fn show_names(&self, settings: &[Parameter]) -> Result<Vec<Column>> {
        let target =
            self.column("target").is_ok().then(|| self.show("target", "Target", "", Shown::Text));
        let settings = settings
            .iter()
            .map(|parameter| self.show(&parameter.column, &parameter.key, "", shown_as(parameter)));
        let columns = target.into_iter().chain(settings);
        columns.map(|column| Ok(Column { names_rows: true, ..column? })).collect()
    }

    /// The ratio, and its interval.
    pub(super) fn show_ratio(&self, name: &str) -> Result<[Column; 2]> {
        let [values, lows, highs] =
            ["", "_low", "_high"].map(|end| self.numbers_in(&format!("{name}{end}")));
        let cells =
            values?.into_iter().zip(lows?.into_iter().zip(highs?)).map(|(value, (low, high))| {
                let rounded = value.map(|value| Ratio { value, interval: low.zip(high) }.rounded());
                let (ratio, interval) = rounded.unzip();
                let cell = |text: Option<String>, order| Cell {
                    text: text.unwrap_or(UNMEASURED.into()),
                    margin: None,
                    order,
                };
                (cell(ratio, value), cell(interval.flatten(), low))
            });
        let (ratios, intervals) = cells.unzip();
        let column = |heading: &str, cells| Column {
            heading: heading.into(),
            unit: String::new(),
            is_numeric: true,
            names_rows: false,
            cells,
        };
        Ok([column("Ratio", ratios), column("95% interval", intervals)])
    }
}

fn shown_as(parameter: &Parameter) -> Shown {
    match parameter.kind {
        Type::Size => Shown::Size,
        Type::Time => Shown::Seconds,
        Type::Count => Shown::Exact,
        _ if parameter.is_scale() => Shown::Amount,
        _ => Shown::Text,
    }
}

fn write(number: f64, shown: Shown) -> String {
    match shown {
        Shown::Nanoseconds => format_duration(Duration::from_nanos(number.round() as u64)),
        Shown::Seconds => format_duration(Duration::try_from_secs_f64(number).unwrap_or_default()),
        Shown::Size => format_size(number as u64),
        Shown::RoughSize => format_size_roughly(number.round() as u64),
        Shown::Percent => format!("{:.1}%", number * 100.0).replace("-0.0%", "0.0%"),
        _ => number.to_string(),
    }
}
