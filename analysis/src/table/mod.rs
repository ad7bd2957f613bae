//! Tables. Each is a data frame with every digit, which is its CSV file, and
//! rounded columns drawn from that frame, which all other formats show.

pub(crate) mod counters;
pub(crate) mod cpu_time;
pub(crate) mod format;
pub(crate) mod power;
pub(crate) mod profile;
pub(crate) mod summary;
pub(crate) mod verdicts;

mod show;

use show::Shown;
use strum::IntoEnumIterator;

use crate::frame::Frame;
use crate::marks::Mark;
use crate::metric::{Metric, names};
use crate::summary::{Point, common_marks};

/// The heading of the column with the marks and warnings of each row.
const NOTES: &str = "Notes";

pub(crate) struct Table {
    /// The stem of its files.
    pub(crate) name: &'static str,
    pub(crate) title: String,
    pub(crate) caption: Vec<String>,
    frame: Frame,
    /// Several, where one would be too wide.
    blocks: Vec<Vec<Column>>,
    /// Some of its rows, for where it is printed in passing.
    brief: Option<Box<Table>>,
}

struct Column {
    heading: String,
    unit: String,
    is_numeric: bool,
    /// Whether each part of a table that is split by columns needs it.
    names_rows: bool,
    cells: Vec<Cell>,
}

#[derive(Clone, Default)]
struct Cell {
    text: String,
    /// Half the width of the interval.
    margin: Option<String>,
    /// What a sortable table goes by, if not by the text.
    order: Option<f64>,
}

impl Table {
    /// Leaves out the columns that say nothing.
    fn new(
        name: &'static str,
        title: String,
        caption: Vec<String>,
        frame: Frame,
        mut blocks: Vec<Vec<Column>>,
    ) -> Self {
        let says_something = |cell: &Cell| !cell.text.is_empty() && cell.text != show::UNMEASURED;
        for block in &mut blocks {
            let mut is_first = true;
            block.retain(|column| {
                std::mem::take(&mut is_first) || column.cells.iter().any(says_something)
            });
        }
        Self { name, title, caption, frame, blocks, brief: None }
    }

    /// `brief` has the rows of `points`. It is printed after the summary, so its caption keeps
    /// only its first sentence, and the marks.
    fn with_brief(self, mut brief: Self, points: &[&Point]) -> Self {
        brief.caption.truncate(1);
        brief.caption.extend(common_marks(points).iter().map(|mark| mark.sentence().to_owned()));
        if brief.rows() < self.rows() {
            brief
                .caption
                .push(format!("All rows are in tables/{}.csv and on the page.", self.name));
        }
        Self { brief: Some(Box::new(brief)), ..self }
    }

    pub(crate) fn in_brief(&self) -> &Self {
        self.brief.as_deref().unwrap_or(self)
    }

    pub(crate) fn rows(&self) -> usize {
        self.blocks.iter().map(|block| height(block)).sum()
    }
}

impl Column {
    fn words(heading: &str, cells: impl IntoIterator<Item = String>) -> Self {
        let cells = cells.into_iter().map(|text| Cell { text, ..Cell::default() });
        Self {
            heading: heading.into(),
            unit: String::new(),
            is_numeric: false,
            names_rows: false,
            cells: cells.collect(),
        }
    }

    /// The marks of each row that the caption does not give for all, and `more`.
    fn notes(points: &[&Point], more: impl Fn(usize) -> Vec<String>) -> Self {
        let common = common_marks(points);
        let notes = points.iter().enumerate().map(|(row, point)| {
            let marks = Mark::iter().filter(|mark| point.has(*mark) && !common.contains(mark));
            Vec::from_iter(marks.map(|mark| mark.word().to_owned()).chain(more(row))).join(", ")
        });
        Self::words(NOTES, notes)
    }

    fn of_metric(frame: &Frame, metric: &Metric) -> anyhow::Result<Self> {
        match metric.label.split_once(' ') {
            Some((latency, rank)) if metric.is_latency() => {
                frame.show(&metric.column, latency, rank, Shown::Nanoseconds)
            }
            _ if metric.is(&names::BYTES) => {
                frame.show(&metric.column, &metric.label, "", Shown::RoughSize)
            }
            _ => frame.show(&metric.column, &metric.label, &metric.unit, Shown::Scaled),
        }
    }
}

fn height(block: &[Column]) -> usize {
    block.first().map_or(0, |column| column.cells.len())
}
