//! What stands below a panel: the labels of the ticks, of their groups, and of the axis.

use super::area::Area;
use super::axis::Axis;
use super::canvas::{Anchor, Canvas, Depth, Pen};
use super::font::Font;
use super::{LINE, NORMAL, SMALL};

/// By how much a tick's label may stand out beside the panel.
pub(super) const OVERHANG: f64 = 4.5;
const GAP: f64 = 2.5;
/// Between the lines of one label.
const TIGHT_LINE: f64 = 8.6;
/// A label that needs more is turned upright.
const MAX_LINES: usize = 3;
/// An upright label that is longer is broken, if its tick has room for another line.
const MAX_UPRIGHT_LENGTH: f64 = 60.0;
const BRACKET: Pen = Pen::solid(0x888888, 0.5);

/// Labels side by side, each with its distance from the left edge and its lines.
#[derive(Default)]
struct Row {
    labels: Vec<(f64, Vec<String>)>,
    is_upright: bool,
    height: f64,
}

pub(super) struct XLabels {
    ticks: Row,
    /// From where to where each group's ticks reach.
    brackets: Vec<(f64, f64)>,
    groups: Row,
    title: Vec<String>,
}

impl XLabels {
    pub(super) fn new(axis: &Axis, width: f64, font: &Font) -> Self {
        let place = |tick: usize| width * axis.fraction(axis.ticks[tick].0);
        let room = width / axis.ticks.len().max(1) as f64;
        let labels =
            axis.ticks.iter().enumerate().map(|(at, (_, label))| (place(at), label.as_str()));
        let labels = Vec::from_iter(labels);
        let ticks = match axis.has_words {
            true => Row::of_words(&labels, room, font),
            false => Row::of_numbers(&labels, width, font),
        };

        let reach = 0.45 * room;
        let brackets = axis
            .groups
            .iter()
            .map(|(ticks, _)| (place(ticks.start) - reach, place(ticks.end - 1) + reach));
        let brackets = Vec::from_iter(brackets);
        let names = axis.groups.iter().zip(&brackets);
        let names =
            Vec::from_iter(names.map(|((_, name), (from, to))| ((from + to) / 2.0, name.as_str())));
        let fewest_ticks = axis.groups.iter().map(|(ticks, _)| ticks.len()).min().unwrap_or(1);
        let groups = Row::of_words(&names, room * fewest_ticks as f64, font);
        Self { ticks, brackets, groups, title: font.wrap(&axis.label, NORMAL, width) }
    }

    pub(super) fn height(&self) -> f64 {
        self.top_of_title() + self.title.len() as f64 * LINE
    }

    fn top_of_title(&self) -> f64 {
        self.ticks.height + if self.brackets.is_empty() { 0.0 } else { GAP + self.groups.height }
    }

    /// Below `top`, across the width of `area`.
    pub(super) fn draw(&self, canvas: &mut Canvas, area: Area, top: f64) {
        self.ticks.draw(canvas, area.left, top);
        let y = top + self.ticks.height + GAP / 2.0;
        for (from, to) in &self.brackets {
            let ends = vec![(area.left + from, y), (area.left + to, y)];
            canvas.layer(Depth::Guides, None).line(ends, BRACKET);
        }
        self.groups.draw(canvas, area.left, top + self.ticks.height + GAP);
        for (at, line) in self.title.iter().enumerate() {
            let y = top + self.top_of_title() + (at as f64 + 0.5) * LINE;
            canvas.text(line, (area.centre().0, y), NORMAL, Anchor::Centre);
        }
    }
}

/// Where a number's label lies along the axis.
struct Span {
    tick: f64,
    left: f64,
    right: f64,
}

/// The indices of the labels that are drawn.
fn kept_numbers(spans: &[Span]) -> Vec<usize> {
    let fits_before = |first: usize, second: usize| spans[first].right + 4.0 <= spans[second].left;
    let steps = Vec::from_iter(spans.windows(2).map(|pair| pair[1].tick - pair[0].tick));
    let is_even = steps.iter().all(|step| (step - steps[0]).abs() < 0.5);
    let mut kept = Vec::new();
    if is_even {
        // The reader can tell the missing numbers from a regular pattern.
        for stride in 1..=spans.len() {
            kept = Vec::from_iter((0..spans.len()).step_by(stride));
            if kept.windows(2).all(|pair| fits_before(pair[0], pair[1])) {
                break;
            }
        }
    } else {
        // Both ends stay, and every label between them that has room.
        let last = spans.len() - 1;
        kept.push(0);
        for index in 1..=last {
            let leaves_room_for_last = index == last || fits_before(index, last);
            if fits_before(kept[kept.len() - 1], index) && leaves_room_for_last {
                kept.push(index);
            }
        }
    }
    kept.retain(|&index| spans[index].left >= -OVERHANG - 0.01);
    kept
}

impl Row {
    /// Numbers that would touch are thinned out.
    fn of_numbers(labels: &[(f64, &str)], width: f64, font: &Font) -> Self {
        let span_of = |&(x, label): &(f64, &str)| {
            let half = font.width(label, SMALL) / 2.0;
            let centre = x.max(half - OVERHANG).min(width - half + OVERHANG);
            Span { tick: x, left: centre - half, right: centre + half }
        };
        let spans = Vec::from_iter(labels.iter().map(span_of));
        let placed = kept_numbers(&spans).into_iter().map(|index| {
            let centre = (spans[index].left + spans[index].right) / 2.0;
            (centre, vec![labels[index].1.to_owned()])
        });
        let labels = Vec::from_iter(placed);
        let height = if labels.is_empty() { 0.0 } else { LINE };
        Self { labels, is_upright: false, height }
    }

    /// Words cannot be guessed from their neighbours, so they are wrapped into the `room` of each,
    /// or else turned upright. Only if that fails too are some left out.
    fn of_words(labels: &[(f64, &str)], room: f64, font: &Font) -> Self {
        let wrapped = |length: f64, stride: usize| {
            let kept = labels.iter().step_by(stride);
            Vec::from_iter(kept.map(|&(x, label)| (x, font.wrap(label, SMALL, length))))
        };
        let most_lines = |labels: &[(f64, Vec<String>)]| {
            labels.iter().map(|(_, lines)| lines.len()).max().unwrap_or(0)
        };
        if labels.iter().all(|(_, label)| font.wraps_well(label, SMALL, room - GAP)) {
            let labels = wrapped(room - GAP, 1);
            let height = match most_lines(&labels) {
                0 => 0.0,
                lines => LINE + (lines - 1) as f64 * TIGHT_LINE,
            };
            if most_lines(&labels) <= MAX_LINES {
                return Self { labels, is_upright: false, height };
            }
        }
        let stride = (TIGHT_LINE / room).ceil().max(1.0) as usize;
        let lines_in_room = (room / TIGHT_LINE).max(1.0) as usize;
        let mut length = MAX_UPRIGHT_LENGTH;
        while most_lines(&wrapped(length, stride)) > lines_in_room && length < 1e4 {
            length *= 1.2;
        }
        let labels = wrapped(length, stride);
        let longest = labels.iter().map(|(_, lines)| font.widest(lines, SMALL)).fold(0.0, f64::max);
        Self { labels, is_upright: true, height: longest + 2.0 * GAP }
    }

    fn draw(&self, canvas: &mut Canvas, left: f64, top: f64) {
        for (x, lines) in &self.labels {
            for (at, line) in lines.iter().enumerate() {
                let offset = at as f64 * TIGHT_LINE;
                if self.is_upright {
                    let first = left + x - (lines.len() - 1) as f64 * TIGHT_LINE / 2.0;
                    let y = top + GAP + canvas.font.width(line, SMALL) / 2.0;
                    canvas.text(line, (first + offset, y), SMALL, Anchor::Upright);
                } else {
                    let y = top + LINE / 2.0 + 0.5 + offset;
                    canvas.text(line, (left + x, y), SMALL, Anchor::Centre);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(ticks: &[f64]) -> Vec<usize> {
        let span = |&tick: &f64| Span { tick, left: tick - 5.0, right: tick + 5.0 };
        kept_numbers(&Vec::from_iter(ticks.iter().map(span)))
    }

    #[test]
    fn evenly_spaced_numbers_are_thinned_out_evenly() {
        assert_eq!(kept(&[10.0, 30.0, 50.0]), [0, 1, 2]);
        assert_eq!(kept(&[10.0, 20.0, 30.0, 40.0, 50.0]), [0, 2, 4]);
    }

    #[test]
    fn unevenly_spaced_numbers_lose_only_the_labels_without_room() {
        assert_eq!(kept(&[10.0, 14.0, 30.0, 210.0]), [0, 2, 3]);
        assert_eq!(kept(&[10.0, 100.0, 205.0, 210.0]), [0, 1, 3]);
    }
}
