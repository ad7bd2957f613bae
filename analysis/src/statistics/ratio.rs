//! The ratio of two means, with its 95% interval by Fieller's theorem.
//!
//! The interval holds each factor k for which Welch's test cannot tell the one
//! sample from k times the other. It needs no equal variances, and it includes
//! 1 whenever Welch's test shows no difference.

use pmbench_schema::units::decimals;
use statrs::distribution::{ContinuousCDF, StudentsT};

use super::Estimate;

const SCAN_STEPS: u32 = 16;
const HALVINGS: u32 = 44;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Ratio {
    pub(crate) value: f64,
    /// A single run on either side has none. It reaches 0 or infinity if one of
    /// the means cannot be told from zero.
    pub(crate) interval: Option<(f64, f64)>,
}

impl Ratio {
    /// Only positive means have one.
    pub(crate) fn of(over: Estimate, under: Estimate) -> Option<Self> {
        let value = over.mean / under.mean;
        (over.mean > 0.0 && under.mean > 0.0 && value.is_normal()).then(|| {
            let has_spread = over.margin.is_some() && under.margin.is_some();
            let ends = || (lower_end(over, under), 1.0 / lower_end(under, over));
            Self { value, interval: has_spread.then(ends) }
        })
    }

    /// Whether there is an interval, and it leaves out 1.
    pub(crate) fn shows_difference(&self) -> bool {
        self.interval.is_some_and(|(low, high)| low > 1.0 || high < 1.0)
    }

    /// The value and the interval, with the digits to see which side of 1 an end is on.
    pub(crate) fn rounded(&self) -> (String, Option<String>) {
        let distance = self.interval.map_or(0.0, |(low, high)| (low - 1.0).max(1.0 - high));
        let needed = if distance > 0.0 { -distance.log10().floor() as usize } else { 0 };
        let places = decimals(self.value).max(needed.min(6));
        let interval = self.interval.map(|(low, high)| match high.is_finite() {
            true => format!("{low:.places$} to {high:.places$}"),
            false => format!("{low:.places$} or more"),
        });
        (format!("{:.places$}", self.value), interval)
    }
}

/// The degrees of freedom change with the factor, so the plausible factors may
/// have a hole. Coming from outside finds the outer end.
fn lower_end(over: Estimate, under: Estimate) -> f64 {
    let fits = |factor| welch_p(over, under, factor) >= 0.05;
    let ratio = over.mean / under.mean;
    let inner = if fits(1.0) { ratio.min(1.0) } else { ratio };
    let step = inner / f64::from(SCAN_STEPS);
    let first = (0..SCAN_STEPS).map(|at| f64::from(at) * step).find(|&factor| fits(factor));
    let mut inside = first.unwrap_or(inner);
    let mut outside = (inside - step).max(0.0);
    for _ in 0..HALVINGS {
        let middle = (inside + outside) / 2.0;
        *(if fits(middle) { &mut inside } else { &mut outside }) = middle;
    }
    inside
}

/// The two-sided p value for `a` having the mean of `factor` times `b`.
fn welch_p(a: Estimate, b: Estimate, factor: f64) -> f64 {
    let (difference, error) = (a.mean - factor * b.mean, a.error.hypot(factor * b.error));
    if difference.abs() <= a.mean * 1e-12 {
        return 1.0;
    }
    let share = (a.error / error).powi(2);
    let part = |share: f64, of: Estimate| share * share / (of.count - 1) as f64;
    let freedom = 1.0 / (part(share, a) + part(1.0 - share, b));
    // Without any spread there are no degrees of freedom, and every difference is certain.
    StudentsT::new(0.0, 1.0, freedom).map_or(0.0, |t| 2.0 * t.sf(difference.abs() / error))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ratio(a: &[f64], b: &[f64]) -> Option<Ratio> {
        Ratio::of(Estimate::of(a.iter().copied())?, Estimate::of(b.iter().copied())?)
    }

    /// From SciPy 1.10: the roots of `ttest_ind(a, k * b, equal_var=False).pvalue - 0.05`,
    /// that p value at k = 1, and `sem(a) * t.ppf(0.975, len(a) - 1)`.
    #[test]
    fn the_statistics_are_scipys() {
        let cases: [(&[f64], &[f64], [f64; 4]); 4] = [
            (
                &[1.91, 1.88, 1.95],
                &[1.52, 1.61, 1.49],
                [1.145663615, 1.360354988, 0.002360904824, 0.08724004935],
            ),
            (
                &[10.2, 9.1, 11.4, 10.8, 9.9],
                &[10.0, 10.3, 9.8],
                [0.9175939662, 1.132107174, 0.5806114172, 1.087431154],
            ),
            (
                &[250.0, 262.0],
                &[2.01, 2.05, 1.98, 2.02],
                [96.15660994, 151.5855814, 0.015035779, 76.23722842],
            ),
            (
                &[0.5, 0.9, 0.7],
                &[1.0, 1.001, 0.999],
                [0.203173184, 1.196802344, 0.1216863254, 0.4968275424],
            ),
        ];
        for (a, b, scipy) in cases {
            let (low, high) = ratio(a, b).unwrap().interval.unwrap();
            let [a, b] = [a, b].map(|values| Estimate::of(values.iter().copied()).unwrap());
            let ours = [low, high, welch_p(a, b, 1.0), a.margin.unwrap()];
            assert!((0..4).all(|at| (ours[at] / scipy[at] - 1.0).abs() < 1e-7), "{ours:?}");
        }
    }

    #[test]
    fn too_little_data_claims_nothing() {
        assert_eq!(ratio(&[2.0], &[1.0, 1.1]).unwrap().interval, None);
        assert_eq!(ratio(&[2.0, 2.1], &[-1.0, -1.1]), None);
        let unbounded = ratio(&[2.0, 2.1], &[0.5, 1.5]).unwrap();
        assert!(
            !unbounded.shows_difference() && unbounded.rounded().1.unwrap().ends_with("or more")
        );
        assert!(!ratio(&[0.1; 3], &[0.1; 7]).unwrap().shows_difference());
        assert!(ratio(&[210.0; 2], &[220.0; 2]).unwrap().shows_difference());
    }

    #[test]
    fn an_end_near_one_keeps_its_side() {
        let ratio = Ratio { value: 1.01, interval: Some((1.0004, 1.02)) };
        assert_eq!(ratio.rounded(), ("1.0100".into(), Some("1.0004 to 1.0200".into())));
    }

    /// Normal noise from a fixed sequence, with unequal spreads and counts.
    #[test]
    fn nineteen_in_twenty_intervals_hold_the_truth() {
        let normal = statrs::distribution::Normal::standard();
        let mut state = 1u64;
        let mut draw = |mean: f64, deviation: f64, count| {
            Vec::from_iter((0..count).map(|_| {
                state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                mean + deviation * normal.inverse_cdf(((state >> 12) as f64 + 0.5) / 2f64.powi(52))
            }))
        };
        let hits = (0..1000).filter(|_| {
            let interval = ratio(&draw(30.0, 2.0, 3), &draw(10.0, 0.5, 4)).unwrap().interval;
            interval.is_some_and(|(low, high)| (low..=high).contains(&3.0))
        });
        let hits = hits.count();
        assert!((930..=975).contains(&hits), "{hits}");
    }
}
