//! The data of a table or a figure, as typed columns in which null is "not measured".

use std::time::Duration;

use anyhow::{Result, ensure};
use pmbench_schema::text::spreadsheet_text;
use pmbench_schema::units::{format_duration, format_size, format_size_roughly};
use polars::prelude::{AnyValue, Column as Data, CsvWriter, DataFrame, IdxCa, IdxSize, SerWriter};
use strum::IntoEnumIterator;

use super::{Cell, Column};
use crate::marks::Mark;
use crate::parameter::{Parameter, Value};
use crate::statistics::{Estimate, MAX_PLACES, Ratio, round};
use crate::summary::{Point, Summary};

pub(super) const UNMEASURED: &str = "-";

#[derive(Clone, Default)]
pub(crate) struct Frame(DataFrame);

/// How a column reads.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shown {
    Text,
    Exact,
    /// To three digits, with the margin in `NAME_ci95` if there is that column.
    Number,
    /// Likewise, but no finer than a meter can tell.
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

    fn with(mut self, column: Data) -> Result<Self> {
        match self.0.width() {
            0 => self.0 = DataFrame::new_infer_height(vec![column])?,
            _ => {
                ensure!(
                    column.len() == self.0.height(),
                    "the column {} has the wrong length",
                    column.name()
                );
                self.0.with_column(column)?;
            }
        }
        Ok(self)
    }

    pub(crate) fn text(
        self,
        name: &str,
        cells: impl Iterator<Item = impl AsRef<str>>,
    ) -> Result<Self> {
        let cells =
            cells.map(|cell| Some(cell.as_ref().to_owned()).filter(|text| !text.is_empty()));
        self.with(Data::new(name.into(), Vec::from_iter(cells)))
    }

    pub(crate) fn numbers(
        self,
        name: &str,
        cells: impl Iterator<Item = Option<f64>>,
    ) -> Result<Self> {
        self.with(Data::new(name.into(), Vec::from_iter(cells)))
    }

    pub(crate) fn counts(
        self,
        name: &str,
        cells: impl Iterator<Item = Option<u64>>,
    ) -> Result<Self> {
        self.with(Data::new(name.into(), Vec::from_iter(cells)))
    }

    pub(crate) fn flags(
        self,
        name: &str,
        cells: impl Iterator<Item = Option<bool>>,
    ) -> Result<Self> {
        self.with(Data::new(name.into(), Vec::from_iter(cells)))
    }

    /// Three columns: the mean, half the width of its interval, and the number of values.
    pub(crate) fn estimates(
        self,
        name: &str,
        cells: impl Iterator<Item = Option<Estimate>>,
    ) -> Result<Self> {
        let cells: Vec<_> = cells.collect();
        self.numbers(name, cells.iter().map(|&cell| Some(cell?.mean)))?
            .numbers(&format!("{name}_ci95"), cells.iter().map(|&cell| cell?.margin))?
            .counts(
                &format!("{name}_n"),
                cells.iter().map(|cell| Some(cell.map_or(0, |e| e.count as u64))),
            )
    }

    /// Three columns: the ratio and the ends of its interval.
    pub(super) fn ratios(self, name: &str, cells: &[Option<Ratio>]) -> Result<Self> {
        self.numbers(name, cells.iter().map(|&cell| Some(cell?.value)))?
            .numbers(&format!("{name}_low"), cells.iter().map(|&cell| Some(cell?.interval?.0)))?
            .numbers(&format!("{name}_high"), cells.iter().map(|&cell| Some(cell?.interval?.1)))
    }

    pub(super) fn settings(self, points: &[&Point], settings: &[Parameter]) -> Result<Self> {
        settings.iter().try_fold(self, |frame, &parameter| {
            let (name, values) =
                (parameter.column(), points.iter().map(|point| point.setting(parameter)));
            match shown_as(parameter) {
                Shown::Text => frame.text(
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

    /// These rows, in this order. `None` gives a row in which nothing was measured.
    pub(super) fn take(&self, rows: impl Iterator<Item = Option<usize>>) -> Result<Self> {
        let rows: IdxCa = rows.map(|row| row.map(|row| row as IdxSize)).collect();
        Ok(Self(self.0.take(&rows)?))
    }

    pub(crate) fn csv(&self) -> Result<Vec<u8>> {
        let (mut safe, mut bytes) = (self.0.clone(), Vec::new());
        for column in self.0.columns() {
            if let Ok(texts) = column.str() {
                let texts = texts.iter().map(|text| text.map(spreadsheet_text));
                safe.with_column(Data::new(column.name().clone(), Vec::from_iter(texts)))?;
            }
        }
        CsvWriter::new(&mut bytes).finish(&mut safe)?;
        Ok(bytes)
    }

    fn floats(&self, name: &str) -> Result<Vec<Option<f64>>> {
        Ok(self.0.column(name)?.f64()?.iter().collect())
    }

    pub(super) fn show(
        &self,
        name: &str,
        heading: &str,
        unit: &str,
        shown: Shown,
    ) -> Result<Column> {
        let margins = self.floats(&format!("{name}_ci95")).unwrap_or_default();
        let data = self.0.column(name)?;
        let cell = |row: usize| {
            let (value, margin) = (data.get(row)?, margins.get(row).copied().flatten());
            let order = value.extract::<f64>().filter(|_| shown != Shown::Text);
            let (text, margin) = match (value, order) {
                (AnyValue::Null, _) => (UNMEASURED.into(), None),
                (_, Some(number)) if shown == Shown::Number => round(number, margin, MAX_PLACES),
                (_, Some(number)) if shown == Shown::Watts => round(number, margin, 2),
                (_, Some(number)) => (write(number, shown), None),
                (value, None) => (value.str_value().into_owned(), None),
            };
            Ok(Cell { text, margin, order })
        };
        let cells = (0..data.len()).map(cell).collect::<Result<_>>()?;
        Ok(Column {
            heading: heading.into(),
            unit: unit.into(),
            is_numeric: shown != Shown::Text,
            cells,
        })
    }

    /// The target, if the frame has one, and `settings`.
    pub(super) fn show_names(&self, settings: &[Parameter]) -> Result<Vec<Column>> {
        let target =
            self.0.column("target").is_ok().then(|| self.show("target", "Target", "", Shown::Text));
        let settings = settings.iter().map(|&p| self.show(p.column(), p.key(), "", shown_as(p)));
        target.into_iter().chain(settings).collect()
    }

    /// The ratio, and its interval.
    pub(super) fn show_ratio(&self, name: &str) -> Result<[Column; 2]> {
        let [values, lows, highs] =
            ["", "_low", "_high"].map(|end| self.floats(&format!("{name}{end}")));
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
            cells,
        };
        Ok([column("Ratio", ratios), column("95% interval", intervals)])
    }
}

fn shown_as(parameter: Parameter) -> Shown {
    use Parameter::*;
    match parameter {
        Bs | Size | Alignment => Shown::Size,
        Runtime | RampTime => Shown::Seconds,
        Rwmixread | Fsync | Fdatasync | Numjobs | Limit | Committers => Shown::Exact,
        Rw | Sync | Direct | Invalidate | Numa | Strategy => Shown::Text,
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
