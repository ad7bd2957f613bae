//! Aligned columns without lines.

use comfy_table::{CellAlignment, presets};

use crate::table::{Column, Table, height};

pub(super) fn render(table: &Table) -> String {
    let mut parts = vec![table.title.clone()];
    parts.extend(table.blocks.iter().map(|block| lay_out(block)));
    parts.push(table.caption.join("\n"));
    parts.join("\n\n").trim_end().into()
}

fn lay_out(block: &[Column]) -> String {
    let texts: Vec<_> = block.iter().map(texts).collect();
    let headings = block.iter().map(|column| format!("{}\n{}", column.heading, column.unit));
    let mut table = comfy_table::Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(headings.map(|heading| heading.trim_end().to_owned()));
    table.add_rows((0..height(block)).map(|row| texts.iter().map(move |cells| &cells[row])));
    for (shown, column) in table.column_iter_mut().zip(block) {
        let alignment = if column.is_numeric { CellAlignment::Right } else { CellAlignment::Left };
        shown.set_padding((0, 2)).set_cell_alignment(alignment);
    }
    table.trim_fmt()
}

/// Pads the margins, so that the signs stand below each other.
fn texts(column: &Column) -> Vec<String> {
    let margins =
        column.cells.iter().map(|cell| cell.margin.as_ref().map(|margin| format!(" ± {margin}")));
    let margins: Vec<_> = margins.map(Option::unwrap_or_default).collect();
    let width = margins.iter().map(|margin| margin.chars().count()).max().unwrap_or(0);
    column
        .cells
        .iter()
        .zip(margins)
        .map(|(cell, margin)| format!("{}{margin:width$}", cell.text))
        .collect()
}
