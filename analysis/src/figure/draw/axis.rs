//! The range and the round ticks of an axis.

use crate::options::AxisOptions;
use crate::parameter::Value;
use crate::statistics::Estimate;

/// Above this ratio of the largest mean to the smallest, a linear axis would
/// press the small ones onto its zero line.
const MAX_LINEAR_RATIO: f64 = 15.0;

#[derive(Clone, Debug, Default)]
pub(in crate::figure) struct Axis {
    pub(super) label: String,
    logarithmic: bool,
    min: f64,
    max: f64,
    pub(in crate::figure) ticks: Vec<(f64, String)>,
    /// Whether the ticks are cases, not a scale.
    pub(super) has_words: bool,
}

impl Axis {
    /// Where `value` lies, from 0 to 1 if it is within the range.
    pub(super) fn fraction(&self, value: f64) -> f64 {
        let scale =
            |value: f64| if self.logarithmic { value.max(f64::MIN_POSITIVE).ln() } else { value };
        (scale(value) - scale(self.min)) / (scale(self.max) - scale(self.min))
    }

    pub(super) fn holds(&self, value: f64) -> bool {
        (self.min..=self.max).contains(&value)
    }

    /// For measured values. Unless `options` say otherwise, a linear axis includes zero.
    pub(in crate::figure) fn measured(
        estimates: &[Estimate],
        name: &str,
        unit: &str,
        options: &AxisOptions,
    ) -> Self {
        let (least, most) = extremes(estimates.iter().map(|estimate| estimate.mean));
        // A wide interval is cut off rather than allowed to flatten all means.
        let (_, high) =
            extremes(estimates.iter().map(|estimate| estimate.high().min(most + most.abs())));
        let is_wide = least > 0.0
            && most / least > MAX_LINEAR_RATIO
            && options.min.iter().chain(&options.max).all(|&limit| limit > 0.0);
        let axis = if options.logarithmic.unwrap_or(is_wide) && most > 0.0 {
            let (low, _) = extremes(
                estimates.iter().filter(|e| e.mean > 0.0).map(|e| e.low().max(e.mean / 2.0)),
            );
            let min =
                options.min.unwrap_or((low / 1.4).min(options.max.map_or(low, |max| max / 10.0)));
            Self::decades(min, options.max.unwrap_or((high * 1.4).max(min * 1.5)))
        } else {
            let lows = estimates.iter().filter(|e| e.mean < 0.0).map(|e| e.low().max(2.0 * least));
            Self::linear(lows.fold(0.0, f64::min), high.max(0.0), options)
        };
        let scale = if axis.logarithmic { ", log" } else { "" };
        Self { label: options.label.clone().unwrap_or(format!("{name} ({unit}{scale})")), ..axis }
    }

    /// It ends where the samples do.
    pub(in crate::figure) fn time(start: f64, end: f64, options: &AxisOptions) -> Self {
        let min = options.min.unwrap_or(start.min(options.max.map_or(start, |max| max - 1e-3)));
        let max = options.max.or((end > min).then_some(end));
        let axis =
            Self::linear(min, end, &AxisOptions { min: Some(min), max, ..AxisOptions::default() });
        Self { label: options.label.clone().unwrap_or("Time (s)".into()), ..axis }
    }

    /// An end that `limits` do not fix lies on a tick.
    fn linear(low: f64, high: f64, limits: &AxisOptions) -> Self {
        let (mut low, mut high) = (limits.min.unwrap_or(low), limits.max.unwrap_or(high));
        if high <= low {
            (low, high) = if limits.max.is_some() {
                (high - high.abs().max(1.0), high)
            } else {
                (low, low + low.abs().max(1.0))
            };
        }
        let rough = (high - low) / 5.5;
        let power = 10f64.powf(rough.log10().floor());
        let step =
            [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power).find(|&step| step >= rough);
        let step = step.unwrap_or(10.0 * power);
        let min = limits.min.unwrap_or((low / step).floor() * step);
        // The slack keeps the topmost marker inside the frame.
        let max = limits.max.unwrap_or((high / step + 0.1).ceil() * step);
        let multiples = (min / step - 1e-9).ceil() as i64..=(max / step + 1e-9).floor() as i64;
        let ticks = multiples
            .take(20)
            .map(|multiple| multiple as f64 * step)
            .map(|at| (at, label(at, step)));
        Self { min, max, ticks: ticks.collect(), ..Self::default() }
    }

    fn decades(min: f64, max: f64) -> Self {
        let factors: &[f64] = match max / min {
            ..30.0 => &[1.0, 2.0, 5.0],
            ..1000.0 => &[1.0, 3.0],
            _ => &[1.0],
        };
        let powers =
            (min.log10().floor() as i32..=max.log10().ceil() as i32).map(|p| 10f64.powi(p));
        let ticks = powers.flat_map(|power| factors.iter().map(move |factor| factor * power));
        let ticks = ticks
            .filter(|at| (min * 0.9999..=max * 1.0001).contains(at))
            .map(|at| (at, label(at, at)));
        let mut ticks: Vec<_> = ticks.collect();
        if ticks.len() < 2 {
            ticks = Self::linear(
                min,
                max,
                &AxisOptions { min: Some(min), max: Some(max), ..AxisOptions::default() },
            )
            .ticks;
        }
        Self { logarithmic: true, min, max, ticks, ..Self::default() }
    }

    /// For a parameter, with a tick at each of its `values`, which are sorted.
    /// Unless `scaled`, they are spaced evenly.
    pub(in crate::figure) fn swept(
        values: &[&Value],
        scaled: bool,
        name: &str,
        options: &AxisOptions,
    ) -> Self {
        let numbers: Option<Vec<_>> = values.iter().map(|value| value.number()).collect();
        let has_words = numbers.is_none();
        let numbers = numbers.filter(|numbers| scaled && numbers.len() > 1);
        let logarithmic = numbers.as_deref().is_some_and(|numbers| {
            let is_usual = matches!(values[0], Value::Bytes(_)) || grows_geometrically(numbers);
            numbers[0] > 0.0 && options.logarithmic.unwrap_or(is_usual)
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
        let labels = values
            .iter()
            .map(|value| if **value == Value::Absent { String::new() } else { value.to_string() });
        let label = options.label.clone().unwrap_or(name.into());
        Self {
            label,
            logarithmic,
            min,
            max,
            ticks: places.into_iter().zip(labels).collect(),
            has_words,
        }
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
    let text = match value.abs() {
        0.0 => "0".into(),
        1e-4..1e7 => format!("{value:.places$}"),
        _ => format!("{:e}", value as f32),
    };
    text.replace('-', "−")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(means: &[f64]) -> String {
        labels_with(means, &AxisOptions::default())
    }

    fn labels_with(means: &[f64], options: &AxisOptions) -> String {
        let axis = Axis::measured(
            &Vec::from_iter(means.iter().copied().map(Estimate::exact)),
            "",
            "",
            options,
        );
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
    fn the_config_fixes_the_ends_and_the_scale() {
        let (min, max) = (Some(72.0), Some(110.0));
        assert_eq!(
            labels_with(&[80.0], &AxisOptions { min, max, ..Default::default() }),
            "80 90 100 110"
        );
        let logarithmic = Some(true);
        assert_eq!(
            labels_with(&[1.0, 4.0], &AxisOptions { logarithmic, ..Default::default() }),
            "1 2 5"
        );
    }

    #[test]
    fn doubling_job_counts_get_a_logarithmic_axis() {
        assert!(grows_geometrically(&[1.0, 2.0, 4.0, 8.0, 16.0]));
        assert!(!grows_geometrically(&[1.0, 2.0, 4.0]));
        assert!(!grows_geometrically(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]));
        assert!(!grows_geometrically(&[0.0, 1.0, 100.0]));
    }
}
