//! How much bandwidth varies within a window of any length, in constant memory.

use pmbench_collectors::{Interval, Quantity};

/// Few and long, so that drift shows and the tick of a journal does not.
const SLICES: usize = 5;
const MAX_PIECES: usize = 256;

/// Bytes and seconds.
type Piece = (f64, f64);

#[derive(Default)]
pub(super) struct Steadiness {
    /// When there are too many, neighbours are joined.
    pieces: Vec<Piece>,
    piece_seconds: f64,
}

impl Steadiness {
    pub(super) fn add(&mut self, interval: &Interval) {
        let traffic = interval.rates().filter(|(channel, _)| channel.quantity == Quantity::Bytes);
        let rate: f64 = traffic.filter_map(|(_, rate)| rate).sum();
        self.add_piece((rate * interval.seconds, interval.seconds));
    }

    fn add_piece(&mut self, piece: Piece) {
        match self.pieces.last_mut() {
            Some(last) if last.1 < self.piece_seconds => *last = join(&[*last, piece]),
            _ => self.pieces.push(piece),
        }
        if self.pieces.len() == MAX_PIECES {
            self.pieces = self.pieces.chunks(2).map(join).collect();
            self.piece_seconds = join(&self.pieces).1 / self.pieces.len() as f64;
        }
    }

    /// The standard deviation of the slices' bandwidths over their mean.
    pub(super) fn variation(&self) -> Option<f64> {
        let (mut slices, mut start, total) = ([(0.0, 0.0); SLICES], 0.0, join(&self.pieces).1);
        for &piece in &self.pieces {
            let middle = (start + piece.1 / 2.0) / total;
            let slice = &mut slices[((middle * SLICES as f64) as usize).min(SLICES - 1)];
            (*slice, start) = (join(&[*slice, piece]), start + piece.1);
        }
        let sampled = slices.iter().filter(|(_, seconds)| *seconds > 0.0);
        let rates: Vec<_> = sampled.map(|(bytes, seconds)| bytes / seconds).collect();
        let count = rates.len() as f64;
        let mean = rates.iter().sum::<f64>() / count;
        let variance = rates.iter().map(|rate| (rate - mean).powi(2)).sum::<f64>() / (count - 1.0);
        (rates.len() >= 3 && mean > 0.0).then(|| variance.sqrt() / mean)
    }
}

/// For a load whose course is known only afterwards.
pub(crate) fn variation_of(pieces: Vec<Piece>) -> Option<f64> {
    let mut steadiness = Steadiness::default();
    pieces.into_iter().for_each(|piece| steadiness.add_piece(piece));
    steadiness.variation()
}

fn join(pieces: &[Piece]) -> Piece {
    pieces.iter().fold((0.0, 0.0), |sum, piece| (sum.0 + piece.0, sum.1 + piece.1))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variation(seconds: u32, bytes: impl Fn(u32) -> f64) -> Option<f64> {
        let mut steadiness = Steadiness::default();
        (1..=seconds).for_each(|end| steadiness.add_piece((bytes(end), 1.0)));
        assert!(steadiness.pieces.len() < MAX_PIECES);
        steadiness.variation()
    }

    #[test]
    fn drift_shows_and_a_regular_beat_does_not() {
        assert_eq!(variation(20, |end| f64::from(end % 2)), Some(0.0));
        for (seconds, tolerance) in [(20, 1e-12), (100_000, 0.01)] {
            let halved = variation(seconds, |end| if end <= seconds / 5 * 2 { 2.0 } else { 1.0 });
            assert!((halved.unwrap() - 0.3f64.sqrt() / 1.4).abs() < tolerance);
        }
        assert_eq!(variation(2, f64::from), None);
    }
}
