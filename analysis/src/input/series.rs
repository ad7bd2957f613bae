//! Values over time, of any length, in bounded memory.

/// More points than this cannot be told apart in print.
const MAX_POINTS: usize = 500;

/// Neighbours are averaged, two into one, whenever there are too many.
#[derive(Clone, Debug, Default)]
pub(crate) struct Series {
    buckets: Vec<Bucket>,
    halvings: u32,
    end_s: f64,
}

#[derive(Clone, Copy, Debug)]
struct Bucket {
    time_sum: f64,
    /// A gap stays visible, however short.
    value_sum: Option<f64>,
    count: u64,
}

impl Bucket {
    fn join(self, other: Self) -> Self {
        Self {
            time_sum: self.time_sum + other.time_sum,
            value_sum: self.value_sum.zip(other.value_sum).map(|(a, b)| a + b),
            count: self.count + other.count,
        }
    }
}

impl Series {
    pub(crate) fn push(&mut self, time_s: f64, value: Option<f64>) {
        self.end_s = self.end_s.max(time_s);
        let (new, full) = (Bucket { time_sum: time_s, value_sum: value, count: 1 }, self.merged());
        let has_room = self.buckets.len() < MAX_POINTS;
        match self.buckets.last_mut().filter(|last| last.count < full) {
            Some(last) => *last = last.join(new),
            None if has_room => self.buckets.push(new),
            None => {
                self.buckets = self.buckets.as_chunks().0.iter().map(|[a, b]| a.join(*b)).collect();
                self.halvings += 1;
                self.buckets.push(new);
            }
        }
    }

    pub(crate) fn end(&self) -> f64 {
        self.end_s
    }

    /// How many samples make a point.
    pub(crate) fn merged(&self) -> u64 {
        1 << self.halvings
    }

    pub(crate) fn points(&self) -> impl Iterator<Item = (f64, Option<f64>)> {
        self.buckets.iter().map(|bucket| {
            let count = bucket.count as f64;
            (bucket.time_sum / count, bucket.value_sum.map(|sum| sum / count))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_series_keeps_its_course_and_its_gap() {
        let mut series = Series::default();
        (0..100_000)
            .for_each(|at| series.push(at.into(), (at != 777).then_some(2.0 * f64::from(at))));
        let points: Vec<_> = series.points().collect();
        assert_eq!((points.len(), series.merged()), (391, 256));
        assert!(points.iter().all(|&(time, value)| value.is_none_or(|value| value == 2.0 * time)));
        assert_eq!(points.iter().filter(|(_, value)| value.is_none()).count(), 1);
    }
}
