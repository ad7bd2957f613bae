//! A table for the page, whose script sorts it.

use maud::{Markup, html};

use crate::table::{Column, Table, height};

pub(crate) fn render(table: &Table) -> Markup {
    html! {
        section id={ "table-" (table.name) } {
            h3 { (table.title) }
            @for block in &table.blocks { (lay_out(block)) }
            p.caption { (table.caption.join(" ")) }
        }
    }
}

fn lay_out(block: &[Column]) -> Markup {
    let class = |column: &Column| column.is_numeric.then_some("number");
    html! {
        div.scroll tabindex="0" {
            table.sortable {
                thead {
                    tr {
                        @for column in block {
                            th scope="col" class=[class(column)] {
                                button { (column.heading) small { (column.unit) } }
                            }
                        }
                    }
                }
                tbody {
                    @for row in 0..height(block) {
                        tr {
                            @for column in block {
                                @let cell = &column.cells[row];
                                @let order = cell.order.map(|order| format!("{order:.6e}"));
                                td class=[class(column)] data-order=[order] { (cell.with_margin()) }
                            }
                        }
                    }
                }
            }
        }
    }
}
