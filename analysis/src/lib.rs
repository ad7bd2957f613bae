//! Turns a result folder into statistics, tables and figures. It knows nothing
//! of running: result folder → [`Summary`] → tables and figures.

mod doubts;
mod figure;
mod marks;
mod metric;
mod parameter;
mod report;
mod statistics;
mod summary;
mod table;

pub use report::Report;
