//! What a fuzzer has covered, over time.

use anyhow::Result;

use super::named_series;
use crate::figure::Figure;
use crate::figure::draw::{
    Arrangement, Axis, Curve, Dot, Entry, Look, Panel, Quantity, Reading, Swatch,
};
use crate::frame::Frame;
use crate::options::{AxisOptions, FigureOptions, ONE_COLUMN};

/// The extension and the contents of each file. A point has the seconds, the PM paths and the transitions.
pub fn coverage_figure(
    name: &str,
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
    let curves =
        vec![curve(0, "PM paths", |point| point.1), curve(1, "Transitions", |point| point.2)];
    let entry = |curve: &Curve| Entry {
        label: curve.name.clone(),
        swatch: Swatch::Curve(curve.style, curve.look),
    };
    let legend = curves.iter().map(entry).collect();

    let &(seconds, paths, _) = points.last().unwrap_or(&(1.0, 1, 1));
    let readings = vec![Reading::exact(paths as f64)];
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
        .counts("pm_paths", points.iter().map(|point| Some(point.1)))?
        .counts("transitions", points.iter().map(|point| Some(point.2)))?;
    let figure = Figure {
        title: format!("Coverage of {name}"),
        caption: vec![
            "A PM path is a transition between two PM operations, with a class of its count."
                .into(),
        ],
        legend,
        ..Figure::new(vec![panel], Arrangement::Metrics, data, &options)
    };
    figure.render()
}
