//! `energy.csv` as a frame.

use anyhow::Result;
use pmbench_schema::EnergyRow;

use super::{RUN_ID, rows_of, run_id};
use crate::frame::Frame;
use crate::input::Source;
use crate::words::Numbering;

/// The frame, and the names of the domains.
pub(super) fn load(sources: &[Source]) -> Result<(Frame, Vec<&str>)> {
    let rows = rows_of(sources, |source| &source.results.energy, |row| row.run);
    let column = |cell: fn(&EnergyRow) -> Option<f64>| rows.iter().map(move |(_, row)| cell(row));
    let mut domains = Numbering::default();
    let frame = Frame::default()
        .keys(RUN_ID, rows.iter().map(|(source, row)| run_id(*source, row.run)))?
        .keys("domain", rows.iter().map(|&(_, row)| domains.number_of(row.energy_domain.as_str())))?
        .keys("simulated", rows.iter().map(|(_, row)| row.simulated.into()))?
        .numbers("power_w", column(|row| row.power_w))?
        .numbers("idle_power_w", column(|row| row.idle_power_w))?
        .numbers("rise_w", column(|row| Some(row.power_w? - row.idle_power_w?)))?
        .numbers("energy_j_per_gib", column(|row| row.energy_j_per_gib))?
        .numbers("energy_uj_per_op", column(|row| row.energy_uj_per_op))?;
    Ok((frame, domains.into_items()))
}
