use super::*;
use crate::figure::draw::canvas::Shape;
use crate::figure::draw::{Font, Quantity, Reading, Style};
use crate::options::AxisOptions;
use crate::parameter::Value;
use crate::statistics::extremes;

const AREA: Area = Area { left: 0.0, top: 0.0, width: 200.0, height: 100.0 };

/// For curves that each have one of `readings`, at one x: where each one's interval stands, and its
/// top and bottom.
fn intervals(readings: &[(f64, f64, f64)]) -> Vec<(f64, f64, f64)> {
    let readings =
        readings.iter().map(|&(low, value, high)| Reading { value, interval: Some((low, high)) });
    let readings = Vec::from_iter(readings);
    let curve = |(place, &reading): (usize, &Reading)| Curve {
        name: String::new(),
        style: Style { place, colour: 0 },
        look: Look::Joined,
        dots: vec![Dot::new(1.0, Some(reading))],
    };
    let curves = Vec::from_iter(readings.iter().enumerate().map(curve));
    let options = AxisOptions::default();
    let x = Axis::swept(&[&Value::Count(1), &Value::Count(2)], "", &options);
    let y = Axis::measured(
        &Quantity { name: "", stored_unit: "W", readings, levels: Vec::new() },
        &options,
    );
    let font = Font::sans();
    let mut canvas = Canvas::new(AREA.width, &font);
    Plot::new(AREA, &x, &y, &curves).draw(&mut canvas, &[]);

    let upright_line = |shape: &Shape| match shape {
        Shape::Line(ends, _) if ends.len() == 2 && ends[0].0 == ends[1].0 => {
            let (top, bottom) = extremes(ends.iter().map(|&(_, y)| y));
            Some((ends[0].0, top, bottom))
        }
        _ => None,
    };
    canvas.layers.values().flatten().filter_map(upright_line).collect()
}

#[test]
fn intervals_stand_apart_only_if_they_would_hide_each_other() {
    let apart = intervals(&[(1.0, 2.0, 3.0), (4.0, 5.0, 6.0)]);
    assert_eq!(apart[0].0, apart[1].0);
    let overlapping = intervals(&[(1.0, 2.0, 3.0), (2.0, 3.0, 4.0)]);
    assert!(overlapping[1].0 - overlapping[0].0 > 2.0);
}

#[test]
fn an_interval_that_reaches_zero_does_not_run_to_the_floor_of_a_logarithmic_axis() {
    let drawn = intervals(&[(0.9, 1.0, 1.1), (-100.0, 1000.0, 2100.0)]);
    let (_, top, bottom) = drawn[1];
    assert!(top < 10.0 && bottom < 30.0, "{drawn:?}");
}
