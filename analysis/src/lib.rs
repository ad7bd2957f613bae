//! Turns stored results into statistics, tables, figures and a page: [`Inputs`] → data frames →
//! summary → [`Report`] or [`Comparison`].
//!
//! # Invariants
//!
//! - This crate knows nothing of running. It reads only the result folder, so what is printed is
//!   what was stored, and the same folder gives the same bytes.
//! - Runs of different folders, hosts or drivers are never averaged.
//! - Samples are streamed. A report keeps only the runs that it draws, in series that halve their
//!   resolution as they grow, so its memory does not depend on the length of `samples.csv`.
//!
//! # Why it is built this way
//!
//! **Runs, energy, counters and each table are polars frames.** They are joined by run and grouped
//! by the swept keys, so any column is a metric and any key an axis. polars is built without
//! optimization and without its lazy engine, which would multiply the build time. Its eager API has
//! no pivot, and its aggregations are deprecated, so the means and intervals of its groups, and the
//! column for each counter, are our own code. A table's frame has every digit and is the CSV file;
//! the other formats show rounded columns.
//!
//! **Figures are laid out by measuring their text.** plotters' charts do not keep labels apart, so
//! plotters only draws the shapes, as SVG. It has no dashes and no groups, so it draws one layer
//! for each series and kind of dashes, and a frame around the layers adds those. Its output is
//! never edited. resvg and svg2pdf turn the SVG into PNG and PDF.

mod compare;
mod comparison;
mod data;
mod document;
mod doubts;
mod figure;
mod frame;
mod input;
mod marks;
mod metric;
mod options;
mod output;
mod page;
mod parameter;
mod report;
mod statistics;
mod summary;
mod table;
mod words;

pub use compare::{Gate, Tolerance};
pub use comparison::{CompareRequest, Comparison};
pub use figure::{Covered, coverage_figure};
pub use input::Inputs;
pub use options::Options;
pub use output::claim_destination;
pub use report::{Report, Written};
pub use table::format::Format;
