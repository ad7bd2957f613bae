//! A table for the page, whose script sorts it.

use pmbench_schema::text::escape;

use crate::table::{Cell, Column, Table, height};

pub(crate) fn render(table: &Table) -> String {
    let blocks: String = table.blocks.iter().map(|block| lay_out(block)).collect();
    let (title, caption) = (escape(&table.title), escape(&table.caption.join(" ")));
    format!(
        "<section id=\"table-{}\">\n<h3>{title}</h3>\n{blocks}<p class=\"caption\">{caption}</p>\n</section>\n",
        table.name
    )
}

fn lay_out(block: &[Column]) -> String {
    let class = |column: &Column| if column.is_numeric { " class=\"number\"" } else { "" };
    let heading = |column: &Column| {
        let (name, unit) = (escape(&column.heading), escape(&column.unit));
        format!(
            "<th scope=\"col\"{}><button>{name}<small>{unit}</small></button></th>",
            class(column)
        )
    };
    let cell = |column: &Column, cell: &Cell| {
        let order =
            cell.order.map(|order| format!(" data-order=\"{order:.6e}\"")).unwrap_or_default();
        format!("<td{}{order}>{}</td>", class(column), escape(&cell.with_margin()))
    };
    let row = |row: usize| {
        format!(
            "<tr>{}</tr>\n",
            String::from_iter(block.iter().map(|column| cell(column, &column.cells[row])))
        )
    };
    format!(
        "<div class=\"scroll\" tabindex=\"0\"><table class=\"sortable\">\n<thead><tr>{}</tr></thead>\n<tbody>\n{}</tbody></table></div>\n",
        String::from_iter(block.iter().map(heading)),
        String::from_iter((0..height(block)).map(row)),
    )
}
