//! Axes for what was measured: a metric, time, or percentiles.

use super::ticks::{self, Ticked};
use super::{Axis, Reading, Scale};
use crate::metric::Unit;
use crate::options::AxisOptions;
use crate::statistics::extremes;

/// Above this ratio of the largest value to the smallest, a linear axis would
/// press the small ones onto its zero line.
const MAX_LINEAR_RATIO: f64 = 15.0;
/// The room beyond the values on a logarithmic axis, as a factor.
const LOGARITHMIC_MARGIN: f64 = 1.4;

/// What an axis shows.
pub(in crate::figure) struct Quantity<'a> {
    pub(in crate::figure) name: &'a str,
    pub(in crate::figure) stored_unit: &'a str,
    pub(in crate::figure) readings: Vec<Reading>,
    /// The names and values of lines that it has beside the config's references.
    pub(in crate::figure) levels: Vec<(String, f64)>,
}

impl Axis {
    /// Unless `options` say otherwise, a linear axis includes zero, and the unit suits the values.
    pub(in crate::figure) fn measured(quantity: &Quantity, options: &AxisOptions) -> Self {
        let values = || quantity.readings.iter().map(|reading| reading.value);
        let (least, most) = extremes(values());
        let is_wide =
            least > 0.0 && most / least > MAX_LINEAR_RATIO && options.has_only_positive_numbers();
        let is_logarithmic = options.logarithmic.unwrap_or(is_wide) && most > 0.0;
        let typical = match is_logarithmic {
            true => extremes(values().filter(|&value| value > 0.0)).0.sqrt() * most.sqrt(),
            false => most.max(-least),
        };
        let unit = unit_for(quantity.stored_unit, typical, options);

        let mut levels = quantity.levels.clone();
        let references = options.references.iter();
        levels.extend(references.map(|(name, value)| (name.clone(), value * unit.size)));
        let readings = quantity.readings.iter().copied();
        let readings = readings.chain(levels.iter().map(|&(_, value)| Reading::exact(value)));
        let shown = Vec::from_iter(readings.map(|reading| Reading {
            value: reading.value / unit.size,
            interval: reading.interval.map(|(low, high)| (low / unit.size, high / unit.size)),
        }));
        let ticked = range_of(&shown, is_logarithmic, options);

        let mut axis = Self {
            name: quantity.name.into(),
            stored_unit: Some(quantity.stored_unit.into()),
            scale: if is_logarithmic { Scale::Logarithmic } else { Scale::Linear },
            ..Self::in_unit(ticked, unit)
        };
        let is_unit_free = options.unit.is_none() && options.label.is_none();
        if is_logarithmic && is_unit_free && quantity.stored_unit == "ns" {
            axis.give_ticks_own_units();
        }
        axis.label = axis.label_for(options);
        for (name, value) in levels {
            axis.add_level(&name, value);
        }
        axis
    }

    /// It ends where the samples do.
    pub(in crate::figure) fn time(start: f64, end: f64, options: &AxisOptions) -> Self {
        let min = options.min.unwrap_or(start.min(options.max.map_or(start, |max| max - 1e-3)));
        let max = options.max.or((end > min).then_some(end));
        Self::plain(ticks::linear(min, end, Some(min), max), "Time", "s", Scale::Linear, options)
    }

    /// Up to the percentile `highest`. It has a tail unless `options` ask for a linear scale.
    pub(in crate::figure) fn percentiles(highest: f64, options: &AxisOptions) -> Self {
        let min = options.min.unwrap_or(0.0);
        if options.logarithmic == Some(false) {
            let ticked = ticks::linear(0.0, 100.0, Some(min), options.max.or(Some(100.0)));
            return Self::plain(ticked, "Percentile", "%", Scale::Linear, options);
        }
        // The 100th percentile has no place on a tail axis.
        let fixed_max = options.max.filter(|&max| max < 100.0);
        let above_min = 100.0 - (100.0 - min) / 2.0;
        let mut ticks = ticks::nines(fixed_max.unwrap_or(highest.max(above_min)));
        let max = fixed_max.unwrap_or(ticks[ticks.len() - 1].0);
        ticks.retain(|(at, _)| (min - 1e-11..=max + 1e-11).contains(at));
        if ticks.len() < 2 {
            ticks = ticks::linear(min, max, Some(min), Some(max)).ticks;
        }
        Self::plain(Ticked { min, max, ticks }, "Percentile", "%", Scale::Tail, options)
    }

    /// In a unit that never changes.
    fn plain(ticked: Ticked, name: &str, unit: &str, scale: Scale, options: &AxisOptions) -> Self {
        let mut axis = Self {
            name: name.into(),
            stored_unit: Some(unit.into()),
            scale,
            ..Self::in_unit(ticked, Unit::usual(unit))
        };
        axis.label = options.label.clone().unwrap_or_else(|| axis.usual_label());
        for (name, value) in &options.references {
            axis.add_level(name, *value);
        }
        axis
    }

    fn in_unit(Ticked { min, max, ticks }: Ticked, unit: Unit) -> Self {
        Self {
            min: min * unit.size,
            max: max * unit.size,
            ticks: ticks.into_iter().map(|(at, label)| (at * unit.size, label)).collect(),
            shown_unit: Some(unit),
            ..Self::default()
        }
    }

    /// Latencies span more than one unit holds: `100 ns`, `10 µs`, `1 ms`.
    fn give_ticks_own_units(&mut self) {
        let unit_of = |nanoseconds: f64| Unit::for_axis("ns", nanoseconds * 1.001);
        if self.ticks.iter().all(|&(at, _)| Some(unit_of(at)) == self.shown_unit) {
            return;
        }
        let step = self.ticks.array_windows().map(|[a, b]| b.0 - a.0).fold(f64::MAX, f64::min);
        let are_round = self.ticks.first().is_some_and(|first| step >= first.0 * 0.99);
        if are_round {
            for (at, label) in &mut self.ticks {
                let unit = unit_of(*at);
                *label =
                    format!("{} {}", ticks::label(*at / unit.size, *at / unit.size), unit.name);
            }
            self.shown_unit = None;
        }
    }

    /// A user's label stands as it is, unless it hides a unit that the user has not chosen and
    /// would not guess: "Inserts per second" over numbers in kops/s is wrong by a factor of 1000.
    fn label_for(&self, options: &AxisOptions) -> String {
        let Some(label) = &options.label else { return self.usual_label() };
        match &self.shown_unit {
            Some(unit)
                if options.unit.is_none() && unit.size != 1.0 && !label.contains(unit.symbol()) =>
            {
                format!("{label} ({})", unit.symbol())
            }
            _ => label.clone(),
        }
    }

    fn usual_label(&self) -> String {
        let symbol = self.shown_unit.as_ref().map_or("", Unit::symbol);
        let mut notes = Vec::from_iter(Some(symbol).filter(|&symbol| !["", "%"].contains(&symbol)));
        notes.extend(self.is_logarithmic().then_some("log"));
        if notes.is_empty() {
            self.name.clone()
        } else {
            format!("{} ({})", self.name, notes.join(", "))
        }
    }
}

/// The check of the options has warned of a unit that the axis cannot have.
fn unit_for(stored: &str, typical: f64, options: &AxisOptions) -> Unit {
    match &options.unit {
        Some(name) => Unit::named(stored, name).unwrap_or_else(|_| Unit::usual(stored)),
        None if options.relies_on_unit() => Unit::usual(stored),
        None => Unit::for_axis(stored, typical),
    }
}

/// A wide interval is cut off rather than allowed to flatten all values.
fn range_of(readings: &[Reading], is_logarithmic: bool, options: &AxisOptions) -> Ticked {
    let (least, most) = extremes(readings.iter().map(|reading| reading.value));
    let (_, high) = extremes(readings.iter().map(|reading| reading.high().min(most + most.abs())));
    if !is_logarithmic {
        let negative = readings.iter().filter(|reading| reading.value < 0.0);
        let low = negative.map(|reading| reading.low().max(2.0 * least)).fold(0.0, f64::min);
        return ticks::linear(low, high.max(0.0), options.min, options.max);
    }
    let positive = readings.iter().filter(|reading| reading.value > 0.0);
    let (low, _) = extremes(positive.map(|reading| reading.low().max(reading.value / 2.0)));
    let below_max = options.max.map_or(low, |max| max / 10.0);
    let min = options.min.unwrap_or((low / LOGARITHMIC_MARGIN).min(below_max));
    ticks::decades(min, options.max.unwrap_or((high * LOGARITHMIC_MARGIN).max(min * 1.5)))
}
