//! The width and the height of a figure.

use anyhow::{Context, Result, ensure};

/// In points: the text of ACM's, IEEE's and USENIX's pages is at least as wide.
pub(crate) const ONE_COLUMN: f64 = 240.0;
pub(crate) const TWO_COLUMNS: f64 = 504.0;

pub(super) fn width(value: &str) -> Result<f64> {
    match value.trim().to_lowercase().replace([' ', '_'], "-").trim_end_matches('s') {
        "one-column" => Ok(ONE_COLUMN),
        "two-column" => Ok(TWO_COLUMNS),
        _ => length(value, 216.0, 1440.0).context("it is neither one-column nor two-column"),
    }
}

/// In points, of which an inch has 72.
pub(super) fn length(value: &str, least: f64, most: f64) -> Result<f64> {
    let units = [("pt", 1.0), ("in", 72.0), ("mm", 72.0 / 25.4), ("cm", 72.0 / 2.54)];
    let lower = value.trim().to_lowercase();
    let points = units.iter().find_map(|(unit, points)| {
        Some(lower.strip_suffix(unit)?.trim().parse::<f64>().ok()? * points)
    });
    let points = points.with_context(|| {
        format!("{value:?} is not a length; write one like \"85mm\", \"3.3in\" or \"240pt\"")
    })?;
    ensure!(
        (least..=most).contains(&points),
        "{value:?} is outside the limits, {least}pt to {most}pt"
    );
    Ok((points * 20.0).round() / 20.0)
}
