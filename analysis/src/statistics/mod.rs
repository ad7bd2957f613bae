//! The mean of repetitions, with its 95% confidence interval.

mod ratio;

use std::cell::RefCell;
use std::collections::BTreeMap;

use pmbench_schema::units::decimals;
pub(crate) use ratio::Ratio;
use statrs::distribution::{ContinuousCDF, StudentsT};

pub(crate) const MAX_PLACES: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Estimate {
    pub(crate) mean: f64,
    /// Half the width of the interval by Student's t. One value has none.
    pub(crate) margin: Option<f64>,
    pub(crate) count: usize,
    /// The standard error of the mean; 0 for one value.
    error: f64,
    /// The least value and the greatest.
    pub(crate) range: (f64, f64),
}

impl Estimate {
    pub(crate) fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let values: Vec<_> = values.into_iter().filter(|value| value.is_finite()).collect();
        let n = values.len() as f64;
        let mean = values.iter().sum::<f64>() / n;
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        let error = (squares / (n - 1.0).max(1.0) / n).sqrt();
        let margin = t_quantile(values.len()).map(|t| t * error);
        (mean.is_finite() && error.is_finite()).then_some(Self {
            mean,
            margin,
            count: values.len(),
            error,
            range: extremes(values.iter().copied()),
        })
    }

    /// In a larger unit, which holds `unit` of the present one.
    pub(crate) fn per(self, unit: f64) -> Self {
        let margin = self.margin.map(|margin| margin / unit);
        let range = (self.range.0 / unit, self.range.1 / unit);
        Self { mean: self.mean / unit, margin, error: self.error / unit, range, ..self }
    }

    /// The sample's standard deviation.
    pub(crate) fn deviation(&self) -> f64 {
        self.error * (self.count as f64).sqrt()
    }

    pub(crate) fn low(&self) -> f64 {
        self.mean - self.margin.unwrap_or(0.0)
    }

    pub(crate) fn high(&self) -> f64 {
        self.mean + self.margin.unwrap_or(0.0)
    }

    pub(crate) fn rounded(&self) -> (String, Option<String>) {
        round(self.mean, self.margin, MAX_PLACES)
    }
}

/// The least of `values` and the greatest. Without any, they are infinite and in the wrong order.
pub(crate) fn extremes(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let (mut least, mut greatest) = (f64::INFINITY, f64::NEG_INFINITY);
    for value in values {
        least = least.min(value);
        greatest = greatest.max(value);
    }
    (least, greatest)
}

/// How many standard errors half of the interval of `count` values has. Finding it takes longer
/// than all else in an estimate, and nearly all points have the same count.
fn t_quantile(count: usize) -> Option<f64> {
    thread_local! {
        static KNOWN: RefCell<BTreeMap<usize, Option<f64>>> = RefCell::default();
    }
    let find = || Some(StudentsT::new(0.0, 1.0, count as f64 - 1.0).ok()?.inverse_cdf(0.975));
    KNOWN.with_borrow_mut(|known| *known.entry(count).or_insert_with(find))
}

/// The mean to three digits, and the margin to the same place. The margin is
/// rounded up, so that it never reads as smaller than it is, or as 0.
pub(crate) fn round(mean: f64, margin: Option<f64>, max_places: usize) -> (String, Option<String>) {
    let places = decimals(mean).min(max_places);
    let unit = 10f64.powi(places as i32);
    let margin = margin.map(|margin| format!("{:.places$}", (margin * unit).ceil() / unit));
    // Adding zero takes the sign from −0.
    (format!("{:.places$}", (mean * unit).round() / unit + 0.0), margin)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The quantiles are those of any table of Student's t.
    #[test]
    fn the_margin_is_t_times_the_standard_error() {
        for (values, mean, t, deviation) in [
            (vec![1.0, 3.0], 2.0, 12.706_205, 2f64.sqrt()),
            (vec![9.0, 10.0, 11.0], 10.0, 4.302_653, 1.0),
            ((1..=11).map(f64::from).collect(), 6.0, 2.228_139, 11f64.sqrt()),
        ] {
            let expected = t * deviation / (values.len() as f64).sqrt();
            let estimate = Estimate::of(values).unwrap();
            assert_eq!(estimate.mean, mean);
            assert!((estimate.deviation() - deviation).abs() < 1e-12, "{estimate:?}");
            assert!((estimate.margin.unwrap() - expected).abs() < 1e-5, "{estimate:?}");
        }
    }

    #[test]
    fn one_value_has_no_interval_and_none_has_no_mean() {
        let single = Estimate::of([4.0]).unwrap();
        assert_eq!((single.mean, single.margin, single.range), (4.0, None, (4.0, 4.0)));
        assert_eq!(Estimate::of([f64::NAN]), None);
    }

    #[test]
    fn a_small_margin_does_not_vanish() {
        let estimate = Estimate::of([12.34, 12.3401, 12.3402]).unwrap();
        assert_eq!(estimate.rounded(), ("12.3".into(), Some("0.1".into())));
        assert_eq!(round(-1e-14, Some(1e-14), 2), ("0.00".into(), Some("0.01".into())));
    }
}
