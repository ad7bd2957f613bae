//! Floats that need no package but booktabs, and that fit the columns of a paper.

mod text;

use std::ops::Range;

pub(crate) use text::breakable;
use text::{MAX_WORD_WIDTH, escape};

use crate::options::{ONE_COLUMN, TWO_COLUMNS};
use crate::table::{Column, NOTES, Table};

/// What fits a page.
const LINES_PER_FLOAT: usize = 44;
/// In points, between two columns.
const COLUMN_GAP: f64 = 8.0;
/// The ways to set a table, the best first: the float, its width, the size of type, and an em in
/// that size, in points.
const SETTINGS: [(&str, f64, &str, f64); 5] = [
    ("table", ONE_COLUMN, "small", 9.25),
    ("table", ONE_COLUMN, "footnotesize", 8.5),
    ("table*", TWO_COLUMNS, "small", 9.25),
    ("table*", TWO_COLUMNS, "footnotesize", 8.5),
    ("table*", TWO_COLUMNS, "scriptsize", 8.0),
];

#[derive(Clone, Copy)]
struct Measured<'a> {
    column: &'a Column,
    /// Of its widest text, in em.
    width: f64,
}

pub(super) fn render(table: &Table) -> String {
    let mut floats = Vec::new();
    for columns in table.blocks.iter().flat_map(|block| split_by_columns(block)) {
        for rows in split_by_rows(&columns) {
            // LaTeX holds only so many floats back.
            let flush = if floats.len() % 8 == 7 { "\\clearpage\n" } else { "" };
            floats.push(format!("{flush}{}", float(table, &columns, rows, floats.is_empty())));
        }
    }
    floats.join("\n\n")
}

impl<'a> Measured<'a> {
    fn new(column: &'a Column) -> Self {
        let cells = column.cells.iter().map(|cell| text::width(&cell.with_margin()));
        let headings = [&column.heading, &column.unit].map(|heading| text::width(heading));
        Self { column, width: cells.chain(headings).fold(0.0, f64::max) }
    }

    fn is_wrapped(self) -> bool {
        self.width > MAX_WORD_WIDTH
    }

    fn kind(self) -> String {
        match (self.is_wrapped(), self.column.is_numeric) {
            (true, _) => format!("p{{{MAX_WORD_WIDTH}em}}"),
            (false, true) => "r".into(),
            (false, false) => "l".into(),
        }
    }

    fn cell(self, text: &str) -> String {
        if !self.is_wrapped() {
            return escape(text);
        }
        // Unlike \raggedright, this leaves the meaning of \\ alone.
        let ragged = if self.column.is_numeric { "parfillskip=0pt\\leftskip" } else { "rightskip" };
        format!("\\{ragged}=0pt plus 1fil\\relax {}", breakable(text))
    }
}

/// The float and the size of type in which `columns` fit, if any.
fn setting(columns: &[Measured]) -> Option<(&'static str, &'static str)> {
    let ems: f64 = columns.iter().map(|column| column.width.min(MAX_WORD_WIDTH)).sum();
    let gaps = COLUMN_GAP * columns.len().saturating_sub(1) as f64;
    let &(float, _, size, _) = SETTINGS.iter().find(|(_, room, _, em)| ems * em + gaps <= *room)?;
    Some((float, size))
}

/// A block that is too wide in any type becomes several. Each has the names of the rows, and
/// their notes too, since a mark such as `emulated` must go with the numbers.
fn split_by_columns<'a>(block: &'a [Column]) -> Vec<Vec<Measured<'a>>> {
    let columns = Vec::from_iter(block.iter().map(Measured::new));
    if setting(&columns).is_some() {
        return vec![columns];
    }
    let name_count = block.iter().rposition(|column| column.names_rows).map_or(1, |last| last + 1);
    let (names, others) = columns.split_at(name_count);
    let (notes, values): (Vec<Measured>, Vec<Measured>) =
        others.iter().partition(|measured| measured.column.heading == NOTES);
    let part = |values: &[Measured<'a>]| [names, values, &notes].concat();
    let (mut parts, mut start) = (Vec::new(), 0);
    for next in 1..values.len() {
        if setting(&part(&values[start..=next])).is_none() {
            parts.push(part(&values[start..next]));
            start = next;
        }
    }
    parts.push(part(&values[start..]));
    parts
}

fn split_by_rows(columns: &[Measured]) -> Vec<Range<usize>> {
    let rows = columns.first().map_or(0, |first| first.column.cells.len());
    let (mut pages, mut start, mut used) = (Vec::new(), 0, 0);
    for row in 0..rows {
        let lines = |measured: &Measured| match text::width(&measured.column.cells[row].text) {
            // Ragged lines are about two thirds full.
            width if width > MAX_WORD_WIDTH => (1.5 * width / MAX_WORD_WIDTH).ceil() as usize,
            _ => 1,
        };
        let lines = columns.iter().map(lines).max().unwrap_or(1);
        if used + lines > LINES_PER_FLOAT && row > start {
            pages.push(start..row);
            (start, used) = (row, 0);
        }
        used += lines;
    }
    pages.push(start..rows);
    pages
}

fn float(table: &Table, columns: &[Measured], rows: Range<usize>, is_first: bool) -> String {
    let (environment, size) = setting(columns).unwrap_or(("table*", "tiny"));
    let line = |text: &dyn Fn(&Column) -> String| {
        let cells = columns.iter().map(|measured| measured.cell(&text(measured.column)));
        format!("    {} \\\\", Vec::from_iter(cells).join(" & "))
    };
    // Each part has the whole caption, since the marks must go with the numbers.
    let title = format!("{}{}.", table.title, if is_first { "" } else { " (continued)" });
    let mut lines = vec![
        format!("\\begin{{{environment}}}"),
        format!("  \\caption{{{}}}", breakable(&format!("{title} {}", table.caption.join(" ")))),
    ];
    lines.extend(is_first.then(|| format!("  \\label{{tab:{}}}", table.name)));
    let kinds = String::from_iter(columns.iter().map(|column| column.kind()));
    lines.extend([
        format!("  \\centering\\{size}\\setlength{{\\tabcolsep}}{{{}pt}}", COLUMN_GAP / 2.0),
        format!("  \\begin{{tabular}}{{@{{}}{kinds}@{{}}}}"),
        "    \\toprule".into(),
        line(&|column| column.heading.clone()),
    ]);
    if columns.iter().any(|measured| !measured.column.unit.is_empty()) {
        lines.push(line(&|column| column.unit.clone()));
    }
    lines.push("    \\midrule".into());
    lines.extend(rows.map(|row| line(&|column| column.cells[row].with_margin())));
    lines.extend([
        "    \\bottomrule".into(),
        "  \\end{tabular}".into(),
        format!("\\end{{{environment}}}"),
    ]);
    lines.join("\n")
}
