//! A file for each kind of figure: it picks the data, and builds panels, legend and caption.

mod coverage;
mod grid;
mod pareto;
mod power;
mod recording;
mod roles;
mod traces;

pub use coverage::coverage_figure;
pub(super) use grid::grids;
pub(super) use pareto::fronts;
pub(super) use power::runs_over_time;
pub(super) use recording::recordings;
