//! The range and the round ticks of an axis.

use crate::parameter::Value;
use crate::statistics::Estimate;

/// Above this ratio of the largest mean to the smallest, a linear axis would
/// press the small ones onto its zero line.
const MAX_LINEAR_RATIO: f64 = 30.0;

#[derive(Clone, Debug)]
pub(super) struct Axis {
    pub(super) logarithmic: bool,
    min: f64,
    max: f64,
    pub(super) ticks: Vec<(f64, String)>,
}

impl Axis {
    /// Where `value` lies, from 0 to 1 if it is within the range.
    pub(super) fn fraction(&self, value: f64) -> f64 {
        let scale = |value: f64| if self.logarithmic { value.max(0.0).ln() } else { value };
        (scale(value) - scale(self.min)) / (scale(self.max) - scale(self.min))
    }

    /// For measured values. A linear axis includes zero.
    pub(super) fn measured(estimates: &[Estimate]) -> Self {
        let (least, most) = extremes(estimates.iter().map(|estimate| estimate.mean));
        // A wide interval is cut off rather than allowed to flatten all means.
        let highs = estimates.iter().map(|estimate| estimate.high().min(most + most.abs()));
        let (_, high) = extremes(highs);
        if least > 0.0 && most / least > MAX_LINEAR_RATIO {
            let (low, _) = extremes(estimates.iter().map(|e| e.low().max(e.mean / 2.0)));
            return Self::decades(low, high);
        }
        let lows = estimates.iter().filter(|e| e.mean < 0.0).map(|e| e.low().max(2.0 * least));
        Self::linear(lows.fold(0.0, f64::min), high.max(0.0))
    }

    fn linear(low: f64, high: f64) -> Self {
        let high = if high > low { high } else { low + 1.0 };
        let rough = (high - low) / 5.0;
        let power = 10f64.powf(rough.log10().floor());
        let factors = [1.0, 2.0, 5.0].into_iter();
        let step = factors.map(|factor| factor * power).find(|&step| step >= rough);
        let step = step.unwrap_or(10.0 * power);
        // The slack keeps the topmost marker inside the frame.
        let (first, last) = ((low / step).floor() as i32, (high / step + 0.1).ceil() as i32);
        let ticks = (first..=last).map(|i| f64::from(i) * step).map(|at| (at, label(at, step)));
        let (min, max) = (f64::from(first) * step, f64::from(last) * step);
        Self { logarithmic: false, min, max, ticks: ticks.collect() }
    }

    fn decades(low: f64, high: f64) -> Self {
        let (min, max) = (low / 1.4, high * 1.4);
        let factors: &[f64] = if max / min < 3000.0 { &[1.0, 3.0] } else { &[1.0] };
        let powers =
            (min.log10().floor() as i32..=max.log10().ceil() as i32).map(|p| 10f64.powi(p));
        let ticks = powers.flat_map(|power| factors.iter().map(move |factor| factor * power));
        let ticks = ticks.filter(|at| (min..=max).contains(at)).map(|at| (at, label(at, at)));
        Self { logarithmic: true, min, max, ticks: ticks.collect() }
    }

    /// For a parameter, with a tick at each of its `values`, which are sorted.
    /// Unless `scaled`, they are spaced evenly.
    pub(super) fn swept(values: &[&Value], scaled: bool) -> Self {
        let numbers: Option<Vec<_>> = values.iter().map(|value| value.number()).collect();
        let numbers = numbers.filter(|numbers| scaled && numbers.len() > 1);
        let logarithmic = numbers.as_deref().is_some_and(|numbers| {
            matches!(values[0], Value::Bytes(_)) || grows_geometrically(numbers)
        });
        let margin =
            if numbers.is_some() { 0.06 } else { 0.5 / (values.len() as f64 - 1.0).max(1.0) };
        let places = numbers.unwrap_or_else(|| (0..values.len()).map(|at| at as f64).collect());
        let (first, last) = extremes(places.iter().copied());
        let (min, max) = if logarithmic {
            let factor = (last / first).powf(margin);
            (first / factor, last * factor)
        } else {
            let room = margin * if last > first { last - first } else { 1.0 };
            (first - room, last + room)
        };
        let ticks = places.into_iter().zip(values.iter().map(|value| value.to_string()));
        Self { logarithmic, min, max, ticks: ticks.collect() }
    }
}

/// Whether a logarithmic axis spreads sorted `numbers` much better than a linear one.
fn grows_geometrically(numbers: &[f64]) -> bool {
    let closest = |scale: fn(f64) -> f64| {
        let (gap, _) = extremes(numbers.windows(2).map(|pair| scale(pair[1]) - scale(pair[0])));
        gap / (scale(numbers[numbers.len() - 1]) - scale(numbers[0]))
    };
    numbers[0] > 0.0 && closest(f64::ln) > 3.0 * closest(|number| number)
}

fn extremes(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::INFINITY, f64::NEG_INFINITY), |(min, max), v| (min.min(v), max.max(v)))
}

fn label(value: f64, step: f64) -> String {
    let places = (-(step * 1.001).log10().floor()).max(0.0) as usize;
    if value == 0.0 { "0".into() } else { format!("{value:.places$}").replace('-', "−") }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(means: &[f64]) -> String {
        let estimate = |&mean| Estimate { mean, margin: None, count: 1 };
        let axis = Axis::measured(&means.iter().map(estimate).collect::<Vec<_>>());
        assert!(means.iter().all(|&mean| (0.0..=1.0).contains(&axis.fraction(mean))));
        axis.ticks.into_iter().map(|(_, label)| label).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn ticks_are_round_and_a_linear_axis_has_its_zero() {
        assert_eq!(labels(&[1.7, 2.2]), "0 0.5 1.0 1.5 2.0 2.5");
        assert_eq!(labels(&[-3.0, 12.0]), "−5 0 5 10 15");
        assert_eq!(labels(&[0.0]), "0 0.2 0.4 0.6 0.8 1.0 1.2");
        assert_eq!(labels(&[0.02, 90.0]), "0.1 1 10 100");
        assert_eq!(labels(&[0.2, 8.0]), "0.3 1 3 10");
    }

    #[test]
    fn doubling_job_counts_get_a_logarithmic_axis() {
        assert!(grows_geometrically(&[1.0, 2.0, 4.0, 8.0, 16.0]));
        assert!(!grows_geometrically(&[1.0, 2.0, 4.0]));
        assert!(!grows_geometrically(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]));
        assert!(!grows_geometrically(&[0.0, 1.0, 100.0]));
    }
}
