//! A file for each kind of figure: it picks the data, and builds panels, legend and caption.

mod coverage;
mod grid;
mod group;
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

use crate::metric::{Basis, Metric};
use crate::options::FigureOptions;
use crate::summary::Summary;

/// The `metrics` of a figure. The check of the options has warned of a counter that no run has.
fn asked_metrics(summary: &Summary, options: &FigureOptions) -> Option<Vec<Metric>> {
    let counters = summary.data.counter_metrics();
    let found =
        options.metrics.as_ref()?.iter().filter_map(|name| Metric::find(name, &counters).ok());
    Some(crate::words::distinct(found))
}

/// Costs per GiB and per operation cannot share an axis, so each basis gets its own figures: the
/// basis, its points, and the start of their names.
fn by_basis<'a>(
    summary: &Summary<'a>,
    options: &FigureOptions,
) -> Vec<(Basis, Summary<'a>, String)> {
    let stem = options.stem();
    match summary.bases()[..] {
        [] => vec![(Basis::Bytes, summary.clone(), stem.into())],
        [only] => vec![(only, summary.clone(), stem.into())],
        _ => vec![
            (Basis::Bytes, summary.of_basis(Basis::Bytes), stem.into()),
            (Basis::Operations, summary.of_basis(Basis::Operations), format!("{stem}-per-op")),
        ],
    }
}
