//! What a fuzzer has covered, over time.

use anyhow::Result;

use super::named_series;
use crate::figure::Figure;
use crate::figure::draw::{
    Arrangement, Axis, Curve, Dot, Entry, Look, Panel, Quantity, Reading, Swatch,
};
use crate::frame::Frame;
use crate::options::{AxisOptions, FigureOptions, ONE_COLUMN};

/// What a fuzzer's two counts are.
#[derive(Clone, Copy)]
pub enum Covered {
    Program,
    FileSystem,
}

impl Covered {
    /// The label and the column of each count.
    fn counts(self) -> [(&'static str, &'static str); 2] {
        match self {
            Self::Program => [("PM paths", "pm_paths"), ("Transitions", "transitions")],
            Self::FileSystem => [("Call stacks", "call_stacks"), ("Blocks", "blocks")],
        }
    }

    fn caption(self) -> &'static str {
        match self {
            Self::Program => {
                "A PM path is a transition between two places that access PM, together with \
                 roughly how often a run takes it."
            }
            Self::FileSystem => {
                "The lines count the call stacks that write to a device, and the basic blocks of \
                 the file system's code that were reached."
            }
        }
    }
}

/// The extension and the contents of each file. A point has the seconds, and the two counts.
pub fn coverage_figure(
    name: &str,
    subject: Covered,
    points: &[(f64, u64, u64)],
) -> Result<[(&'static str, Vec<u8>); 4]> {
    let options =
        FigureOptions { width: 1.5 * ONE_COLUMN, has_caption: true, ..FigureOptions::default() };
    let curve = |place, name, count: fn(&(f64, u64, u64)) -> u64| {
        let (name, style) = named_series(name, place, &options);
        let dots =
            points.iter().map(|point| Dot::new(point.0, Some(Reading::exact(count(point) as f64))));
        Curve { name, style, look: Look::Trace, dots: dots.collect() }
    };
    let [(first, first_column), (second, second_column)] = subject.counts();
    let curves = vec![curve(0, first, |point| point.1), curve(1, second, |point| point.2)];
    let entry = |curve: &Curve| Entry {
        label: curve.name.clone(),
        swatch: Swatch::Curve(curve.style, curve.look),
    };
    let legend = curves.iter().map(entry).collect();

    let &(seconds, first_count, second_count) = points.last().unwrap_or(&(1.0, 1, 1));
    let readings = vec![Reading::exact(first_count.max(second_count) as f64)];
    let covered = Quantity { name: "Covered", stored_unit: "count", readings, levels: Vec::new() };
    let panel = Panel {
        heading: None,
        x: Axis::time(0.0, seconds, &AxisOptions::default()),
        y: Axis::measured(&covered, &AxisOptions::default()),
        curves,
        guides: Vec::new(),
    };
    let data = Frame::default()
        .numbers("time_s", points.iter().map(|point| Some(point.0)))?
        .counts(first_column, points.iter().map(|point| Some(point.1)))?
        .counts(second_column, points.iter().map(|point| Some(point.2)))?;
    let figure = Figure {
        title: format!("Coverage of {name}"),
        caption: vec![subject.caption().into()],
        legend,
        ..Figure::new(vec![panel], Arrangement::Metrics, data, &options)
    };
    figure.render()
}
