//! The parts of a fuzzer after PMFuzz (Liu et al., ASPLOS 2021) that know nothing of running a
//! program: a [`Path`] is held against the [`Coverage`], new cases go into the [`Corpus`], and the
//! [`Schedule`] and the [`Mutator`] make the next one.

mod corpus;
mod coverage;
mod delta;
mod minimize;
mod mutate;
mod schedule;

pub use corpus::{Case, Corpus, CrashPoint, ImageId, Input, ROOT, Step};
pub use coverage::{Coverage, Feature, Path, Priority};
pub use minimize::minimize;
pub use mutate::Mutator;
pub use schedule::Schedule;
