//! A pipe table, as GitHub and pandoc read it.

use crate::table::{Column, Table, height};
use crate::words::printable;

pub(super) fn render(table: &Table) -> String {
    let mut parts = vec![format!("### {}", escape(&table.title))];
    parts.extend(table.blocks.iter().map(|block| lay_out(block)));
    parts.push(escape(&table.caption.join(" ")));
    parts.join("\n\n").trim_end().into()
}

fn lay_out(block: &[Column]) -> String {
    let line = |cell: &dyn Fn(&Column) -> String| {
        format!("| {} |", Vec::from_iter(block.iter().map(cell)).join(" | "))
    };
    let mut lines = vec![
        line(&|column| escape(&column.caption())),
        line(&|column| if column.is_numeric { "--:" } else { ":--" }.into()),
    ];
    lines.extend(
        (0..height(block)).map(|row| line(&|column| escape(&column.cells[row].with_margin()))),
    );
    lines.join("\n")
}

pub(super) fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in printable(text).chars() {
        match c {
            // Not every dialect knows a backslash before these.
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            '\\' | '|' | '*' | '_' | '[' | ']' | '`' | '~' | '#' | '$' => escaped.extend(['\\', c]),
            _ => escaped.push(c),
        }
    }
    escaped
}
