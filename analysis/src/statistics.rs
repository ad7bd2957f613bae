//! The mean of repetitions, with its 95% confidence interval.

use pmbench_schema::units::decimals;
use statrs::distribution::{ContinuousCDF, StudentsT};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Estimate {
    pub(crate) mean: f64,
    /// Half the width of the interval by Student's t. One value has none.
    pub(crate) margin: Option<f64>,
    pub(crate) count: usize,
}

impl Estimate {
    pub(crate) fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let values: Vec<_> = values.into_iter().filter(|value| value.is_finite()).collect();
        let n = values.len() as f64;
        let mean = values.iter().sum::<f64>() / n;
        let margin = StudentsT::new(0.0, 1.0, n - 1.0).ok().map(|t| {
            let variance =
                values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (n - 1.0);
            t.inverse_cdf(0.975) * (variance / n).sqrt()
        });
        (!values.is_empty()).then_some(Self { mean, margin, count: values.len() })
    }

    pub(crate) fn low(&self) -> f64 {
        self.mean - self.margin.unwrap_or(0.0)
    }

    pub(crate) fn high(&self) -> f64 {
        self.mean + self.margin.unwrap_or(0.0)
    }

    /// The mean to three digits, and the margin to the same place. The margin
    /// is rounded up, so that it never reads as smaller than it is, or as 0.
    pub(crate) fn rounded(&self) -> (String, Option<String>) {
        let places = decimals(self.mean);
        let unit = 10f64.powi(places as i32);
        let margin =
            self.margin.map(|margin| format!("{:.places$}", (margin * unit).ceil() / unit));
        (format!("{:.places$}", self.mean), margin)
    }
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
            assert!((estimate.margin.unwrap() - expected).abs() < 1e-5, "{estimate:?}");
        }
    }

    #[test]
    fn one_value_has_no_interval_and_none_has_no_mean() {
        assert_eq!(Estimate::of([4.0]), Some(Estimate { mean: 4.0, margin: None, count: 1 }));
        assert_eq!(Estimate::of([f64::NAN]), None);
    }

    #[test]
    fn a_small_margin_does_not_vanish() {
        let estimate = Estimate { mean: 12.34, margin: Some(0.001), count: 3 };
        assert_eq!(estimate.rounded(), ("12.3".into(), Some("0.1".into())));
    }
}
