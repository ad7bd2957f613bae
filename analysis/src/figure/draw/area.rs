//! A rectangle on the page, and lines cut to it.

pub(super) type Position = (f64, f64);

/// Rounding must not push a dot on the frame out of it.
const SLACK: f64 = 0.01;

#[derive(Clone, Copy, Debug)]
pub(in crate::figure) struct Area {
    pub(super) left: f64,
    pub(super) top: f64,
    pub(super) width: f64,
    pub(super) height: f64,
}

impl Area {
    pub(super) fn around((x, y): Position, width: f64, height: f64) -> Self {
        Self { left: x - width / 2.0, top: y - height / 2.0, width, height }
    }

    pub(super) fn right(self) -> f64 {
        self.left + self.width
    }

    pub(super) fn bottom(self) -> f64 {
        self.top + self.height
    }

    pub(super) fn centre(self) -> Position {
        (self.left + self.width / 2.0, self.top + self.height / 2.0)
    }

    /// Larger by `margin` on each side.
    pub(super) fn grown(self, margin: f64) -> Self {
        Self::around(self.centre(), self.width + 2.0 * margin, self.height + 2.0 * margin)
    }

    /// Once around, and on to the second corner, so that a line has no open joint.
    pub(super) fn outline(self) -> Vec<Position> {
        let (left, top, right, bottom) = (self.left, self.top, self.right(), self.bottom());
        vec![(left, top), (right, top), (right, bottom), (left, bottom), (left, top), (right, top)]
    }

    pub(super) fn holds(self, (x, y): Position) -> bool {
        (-SLACK..=self.width + SLACK).contains(&(x - self.left))
            && (-SLACK..=self.height + SLACK).contains(&(y - self.top))
    }

    pub(super) fn encloses(self, other: Self) -> bool {
        self.holds((other.left, other.top)) && self.holds((other.right(), other.bottom()))
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        let before = |a: Self, b: Self| a.right() <= b.left || a.bottom() <= b.top;
        !before(self, other) && !before(other, self)
    }

    /// The parts of a line that lie inside.
    pub(super) fn clip(self, through: &[Position]) -> Vec<Vec<Position>> {
        let mut parts: Vec<Vec<Position>> = Vec::new();
        for [from, to] in through.array_windows().filter_map(|&ends| self.clip_segment(ends)) {
            match parts.last_mut().filter(|part| part.last() == Some(&from)) {
                Some(part) => part.push(to),
                None => parts.push(vec![from, to]),
            }
        }
        parts
    }

    /// By Liang and Barsky's method.
    pub(super) fn clip_segment(self, [from, to]: [Position; 2]) -> Option<[Position; 2]> {
        let (mut enter, mut leave) = (0f64, 1f64);
        for (start, step, size) in [
            (from.0 - self.left, to.0 - from.0, self.width),
            (from.1 - self.top, to.1 - from.1, self.height),
        ] {
            // Along an edge these are infinite, with the sign that says which side it is on.
            let (a, b) = ((-SLACK - start) / step, (size + SLACK - start) / step);
            (enter, leave) = (enter.max(a.min(b)), leave.min(a.max(b)));
        }
        let at = |share: f64| (from.0 + (to.0 - from.0) * share, from.1 + (to.1 - from.1) * share);
        (enter <= leave).then(|| [at(enter), if leave == 1.0 { to } else { at(leave) }])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_leaves_and_returns_becomes_two() {
        let area = Area { left: 0.0, top: 0.0, width: 10.0, height: 10.0 };
        let parts = area.clip(&[(0.0, 5.0), (1.0, 5.0), (3.0, 15.0), (5.0, 15.0), (7.0, 5.0)]);
        let rounded = |part: &Vec<Position>| {
            Vec::from_iter(part.iter().map(|&(x, y)| (x.round() as i32, y.round() as i32)))
        };
        assert_eq!(
            Vec::from_iter(parts.iter().map(rounded)),
            [vec![(0, 5), (1, 5), (2, 10)], vec![(6, 10), (7, 5)]]
        );
    }
}
