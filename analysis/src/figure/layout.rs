//! Puts title, legend, panels and caption below each other. Every text is
//! measured, so nothing overlaps and the page grows to hold it.

use anyhow::Result;

use super::Figure;
use super::canvas::{Anchor, Canvas};
use super::panel::{Frame, LABEL_SIZE, LINE, Panel, TICK_SIZE};

/// Seven inches: the text of a two-column paper.
const WIDTH: f64 = 504.0;
const MARGIN: f64 = 6.0;
const TEXT_WIDTH: f64 = WIDTH - 2.0 * MARGIN;
const TITLE_SIZE: f64 = 9.0;
const PANEL_GAP: f64 = 12.0;
const SWATCH: f64 = 24.0;

pub(super) fn draw(figure: &Figure) -> Result<Canvas> {
    let mut canvas = Canvas::new(WIDTH)?;
    canvas.height = MARGIN;
    paragraph(&mut canvas, &figure.title, TITLE_SIZE);
    canvas.height += LINE / 2.0;
    legend(&mut canvas, figure);
    panels(&mut canvas, &figure.rows);
    canvas.height += LINE / 2.0;
    paragraph(&mut canvas, &figure.caption, TICK_SIZE);
    canvas.height += MARGIN;
    Ok(canvas)
}

fn paragraph(canvas: &mut Canvas, text: &str, size: f64) {
    for line in canvas.wrap(text, size, TEXT_WIDTH) {
        canvas.text(&line, (MARGIN, canvas.height + LINE / 2.0), size, Anchor::Left);
        canvas.height += LINE;
    }
}

/// In as many columns as the longest name allows.
fn legend(canvas: &mut Canvas, figure: &Figure) {
    let indent = SWATCH + 4.0;
    let widths = figure.legend.iter().map(|(name, _)| canvas.text_width(name, LABEL_SIZE));
    let column_width = indent + widths.fold(0.0, f64::max) + PANEL_GAP;
    let columns = ((TEXT_WIDTH + PANEL_GAP) / column_width).max(1.0) as usize;
    for row in figure.legend.chunks(columns) {
        let (y, mut lines) = (canvas.height + LINE / 2.0, 1);
        for (column, (name, style)) in row.iter().enumerate() {
            let x = MARGIN + column as f64 * column_width;
            if figure.rows.iter().flatten().any(|panel| panel.joined) {
                canvas.line(vec![(x, y), (x + SWATCH, y)], style.line());
            }
            style.draw_marker(canvas, (x + SWATCH / 2.0, y));
            for (line, text) in
                canvas.wrap(name, LABEL_SIZE, TEXT_WIDTH - indent).iter().enumerate()
            {
                canvas.text(text, (x + indent, y + line as f64 * LINE), LABEL_SIZE, Anchor::Left);
                lines = lines.max(line + 1);
            }
        }
        canvas.height += lines as f64 * LINE;
    }
}

fn panels(canvas: &mut Canvas, rows: &[Vec<Panel>]) {
    let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
    let room_left = |column| {
        let panels = rows.iter().filter_map(|row: &Vec<Panel>| row.get(column));
        panels.map(|panel: &Panel| panel.room_left(canvas)).fold(0.0, f64::max)
    };
    let rooms: Vec<f64> = (0..columns).map(room_left).collect();
    let gaps = PANEL_GAP * columns.saturating_sub(1) as f64;
    let width = (TEXT_WIDTH - rooms.iter().sum::<f64>() - gaps) / columns as f64;
    let height = if rows.len() > 2 { 108.0 } else { 136.0 };

    for row in rows {
        let most = |room: fn(&Panel) -> f64| row.iter().map(room).fold(0.0, f64::max);
        let top = canvas.height + PANEL_GAP + most(Panel::room_above);
        let mut left = MARGIN;
        for (panel, &room) in row.iter().zip(&rooms) {
            panel.draw(canvas, Frame { left: left + room, top, width, height }, room);
            left += room + width + PANEL_GAP;
        }
        canvas.height = top + height + most(Panel::room_below);
    }
}
