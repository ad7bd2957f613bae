//! Round ticks for a range, in the unit that the axis shows.

pub(super) struct Ticked {
    pub(super) min: f64,
    pub(super) max: f64,
    pub(super) ticks: Vec<(f64, String)>,
}

/// From about `low` to about `high`. An end that is not fixed by `min` or `max` lies on a tick.
pub(super) fn linear(low: f64, high: f64, min: Option<f64>, max: Option<f64>) -> Ticked {
    let (mut low, mut high) = (min.unwrap_or(low), max.unwrap_or(high));
    if high <= low && max.is_some() {
        low = high - high.abs().max(1.0);
    } else if high <= low {
        high = low + low.abs().max(1.0);
    }
    let rough_step = (high - low) / 5.5;
    let power = 10f64.powf(rough_step.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
    let step = steps.find(|&step| step >= rough_step).unwrap_or(10.0 * power);
    let min = min.unwrap_or((low / step).floor() * step);
    // The slack keeps the topmost marker inside the frame.
    let max = max.unwrap_or((high / step + 0.1).ceil() * step);
    let multiples = (min / step - 1e-9).ceil() as i64..=(max / step + 1e-9).floor() as i64;
    let places = multiples.take(20).map(|multiple| multiple as f64 * step);
    Ticked { min, max, ticks: places.map(|at| (at, label(at, step))).collect() }
}

pub(super) fn decades(min: f64, max: f64) -> Ticked {
    let factors: &[f64] = match max / min {
        ..30.0 => &[1.0, 2.0, 5.0],
        ..1000.0 => &[1.0, 3.0],
        _ => &[1.0],
    };
    let exponents = min.log10().floor() as i32..=max.log10().ceil() as i32;
    let powers = exponents.map(|exponent| 10f64.powi(exponent));
    let places = powers.flat_map(|power| factors.iter().map(move |factor| factor * power));
    let places = places.filter(|at| (min * 0.9999..=max * 1.0001).contains(at));
    let ticks = Vec::from_iter(places.map(|at| (at, label(at, at))));
    if ticks.len() < 2 {
        return linear(min, max, Some(min), Some(max));
    }
    Ticked { min, max, ticks }
}

/// The percentiles 50, 90, 99 and so on, up to the first that is not below `high`.
pub(super) fn nines(high: f64) -> Vec<(f64, String)> {
    let mut ticks = vec![(50.0, "50".to_owned())];
    for nines in 1..=12 {
        let slower = 10f64.powi(2 - nines);
        ticks.push((100.0 - slower, label(100.0 - slower, slower)));
        if 100.0 - slower >= high - slower * 1e-6 {
            break;
        }
    }
    ticks
}

/// With the decimal places that `step` needs.
pub(super) fn label(value: f64, step: f64) -> String {
    let places = (-(step * 1.001).log10().floor()).max(0.0) as usize;
    let text = match value.abs() {
        0.0 => "0".into(),
        1e-4..1e7 => format!("{value:.places$}"),
        _ => format!("{:e}", value as f32),
    };
    text.replace('-', "−")
}
