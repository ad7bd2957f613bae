//! Axes for what was swept, with a tick at each value.

use super::{Axis, Scale};
use crate::options::AxisOptions;
use crate::parameter::Value;
use crate::statistics::extremes;

/// The room beside the first and the last value, as a share of their distance.
const MARGIN: f64 = 0.06;

impl Axis {
    /// A scale for two or more sorted `values`, which are numbers.
    pub(in crate::figure) fn swept(values: &[&Value], name: &str, options: &AxisOptions) -> Self {
        let places = Vec::from_iter(values.iter().filter_map(|value| value.number()));
        let references = options.references.iter().map(|&(_, place)| place);
        let (first, last) = extremes(places.iter().copied().chain(references));
        let is_usual = matches!(values[0], Value::Bytes(_)) || grows_geometrically(&places);
        let is_logarithmic = first > 0.0 && options.logarithmic.unwrap_or(is_usual);
        let (min, max) = if is_logarithmic {
            let factor = (last / first).powf(MARGIN);
            (first / factor, last * factor)
        } else {
            let room = MARGIN * if last > first { last - first } else { 1.0 };
            (first - room, last + room)
        };
        let mut axis = Self {
            label: options.label.clone().unwrap_or(name.into()),
            name: name.into(),
            scale: if is_logarithmic { Scale::Logarithmic } else { Scale::Linear },
            min,
            max,
            ticks: places.into_iter().zip(values.iter().map(ToString::to_string)).collect(),
            ..Self::default()
        };
        for (name, place) in &options.references {
            axis.add_level(name, *place);
        }
        axis
    }

    /// Evenly spaced `labels`, at 0, 1 and so on. Only if they `are_numbers` may some be left out.
    pub(in crate::figure) fn cases(
        labels: Vec<String>,
        are_numbers: bool,
        name: &str,
        options: &AxisOptions,
    ) -> Self {
        Self {
            label: options.label.clone().unwrap_or(name.into()),
            name: name.into(),
            min: -0.5,
            max: labels.len().max(1) as f64 - 0.5,
            ticks: (0..).map(f64::from).zip(labels).collect(),
            has_words: !are_numbers,
            ..Self::default()
        }
    }
}

/// Whether a logarithmic axis spreads sorted `numbers` much better than a linear one.
pub(super) fn grows_geometrically(numbers: &[f64]) -> bool {
    let closest = |scale: fn(f64) -> f64| {
        let (gap, _) = extremes(numbers.windows(2).map(|pair| scale(pair[1]) - scale(pair[0])));
        gap / (scale(numbers[numbers.len() - 1]) - scale(numbers[0]))
    };
    numbers[0] > 0.0 && closest(f64::ln) > 3.0 * closest(|number| number)
}
