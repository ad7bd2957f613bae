//! What a fuzzer has covered, over time.

use anyhow::Result;

use crate::figure::Figure;
use crate::figure::draw::{Arrangement, Axis, Curve, Dot, Entry, Look, Panel, Style, Swatch};
use crate::frame::Frame;
use crate::options::{FigureOptions, ONE_COLUMN};
use crate::statistics::Estimate;

/// The extension and the contents of each file. A point has the seconds, the PM paths and the transitions.
pub fn coverage_figure(
    name: &str,
    points: &[(f64, u64, u64)],
) -> Result<[(&'static str, Vec<u8>); 4]> {
    let options =
        FigureOptions { width: 1.5 * ONE_COLUMN, has_caption: true, ..FigureOptions::default() };
    let curve = |style, count: fn(&(f64, u64, u64)) -> u64| {
        let dots = points
            .iter()
            .map(|point| Some(Dot::new(point.0, Estimate::exact(count(point) as f64))));
        Curve { style: Style(style), look: Look::Trace, dots: dots.collect() }
    };
    let &(seconds, paths, _) = points.last().unwrap_or(&(1.0, 1, 1));
    let panel = Panel {
        heading: None,
        x: Axis::time(0.0, seconds, &options.axes.of("time")),
        y: Axis::measured(
            &[Estimate::exact(paths as f64)],
            "Covered",
            "count",
            &options.axes.of("paths"),
        ),
        curves: vec![curve(0, |point| point.1), curve(1, |point| point.2)],
        guides: Vec::new(),
    };
    let entry = |(style, label): (usize, &str)| Entry {
        label: label.into(),
        swatch: Swatch::Curve(Style(style), Look::Trace),
    };
    let figure = Figure {
        name: "coverage".into(),
        title: format!("Coverage of {name}"),
        caption: vec![
            "A PM path is a transition between two PM operations, with a class of its count."
                .into(),
        ],
        marks: Vec::new(),
        legend: ["PM paths", "Transitions"].into_iter().enumerate().map(entry).collect(),
        panels: vec![panel],
        arrangement: Arrangement::Metrics,
        data: Frame::default()
            .numbers("time_s", points.iter().map(|point| Some(point.0)))?
            .counts("pm_paths", points.iter().map(|point| Some(point.1)))?
            .counts("transitions", points.iter().map(|point| Some(point.2)))?,
        options,
    };
    figure.render()
}
