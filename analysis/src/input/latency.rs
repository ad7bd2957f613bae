//! The latency histograms of some runs, and their percentiles.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use anyhow::{Result, ensure};
use pmbench_schema::{LATENCY_FILE, LatencyBin, LatencyRow, Sheet};

use super::Source;

/// A run's histogram has 64 bins for each power of two, so a true one has far fewer.
const MAX_BINS: usize = 10_000;

#[derive(Clone, Default)]
pub(crate) struct Histogram {
    /// In rising order, without the empty ones.
    bins: Vec<LatencyBin>,
}

#[derive(Default)]
pub(crate) struct Histograms {
    pub(crate) by_run: HashMap<u32, Histogram>,
    pub(crate) remark: Option<String>,
}

impl Histogram {
    pub(crate) fn new(mut bins: Vec<LatencyBin>) -> Self {
        bins.retain(|bin| bin.count > 0);
        bins.sort_by_key(|bin| bin.from_ns);
        Self { bins }
    }

    pub(crate) fn operations(&self) -> f64 {
        self.bins.iter().map(|bin| bin.count as f64).sum()
    }

    /// The latency in ns below which each of the rising `shares` of the operations lie. Within a
    /// bin, the operations count as evenly spread.
    pub(crate) fn quantiles(&self, shares: &[f64]) -> Vec<f64> {
        let operations = self.operations();
        let mut quantiles = Vec::new();
        let mut below = 0.0;
        for bin in &self.bins {
            let count = bin.count as f64;
            for share in &shares[quantiles.len()..] {
                let within = (share * operations - below) / count;
                if within > 1.0 + 1e-9 {
                    break;
                }
                let width = bin.to_ns.saturating_sub(bin.from_ns) as f64;
                quantiles.push(bin.from_ns as f64 + within * width);
            }
            below += count;
        }
        quantiles
    }
}

impl Histograms {
    /// Those of the `wanted` runs that have one. A file that cannot be read gives only a remark.
    pub(crate) fn of(source: &Source, wanted: &BTreeSet<u32>) -> Self {
        let Some(folder) = &source.folder else {
            return Self { by_run: source.imported_histograms.clone(), remark: None };
        };
        Self::read(&folder.join(LATENCY_FILE), wanted).unwrap_or_else(|error| Self {
            remark: Some(format!("the distributions of latency are left out: {error:#}")),
            ..Self::default()
        })
    }

    fn read(path: &Path, wanted: &BTreeSet<u32>) -> Result<Self> {
        if wanted.is_empty() || !path.exists() {
            return Ok(Self::default());
        }
        log::info!("reading the latency histograms from {}", path.display());
        let mut sheet = Sheet::open(path, "run")?;
        let run_column = sheet.column("run")?;
        let mut bins_by_run = HashMap::<u32, Vec<LatencyBin>>::new();
        // Most rows are of other runs, and cost one comparison.
        let mut unwanted = None;
        while sheet.advance()? {
            if unwanted.as_deref() == Some(sheet.bytes(run_column)) {
                continue;
            }
            match sheet.parse() {
                Ok(LatencyRow { run, .. }) if !wanted.contains(&run) => {
                    unwanted = Some(sheet.bytes(run_column).to_vec());
                }
                Ok(LatencyRow { run, from_ns, to_ns, count }) => {
                    let bins = bins_by_run.entry(run).or_default();
                    bins.push(LatencyBin { from_ns, to_ns, count });
                    ensure!(
                        bins.len() <= MAX_BINS,
                        sheet.error(format_args!(
                            "the run has over {MAX_BINS} bins, which is the limit; restore the file"
                        ))
                    );
                }
                Err(error) => sheet.excuse(error)?,
            }
        }
        let by_run = bins_by_run.into_iter().map(|(run, bins)| (run, Histogram::new(bins)));
        Ok(Self { by_run: by_run.collect(), remark: sheet.remark() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_lies_within_its_bin_and_never_between_two() {
        let bin = |from_ns, to_ns, count| LatencyBin { from_ns, to_ns, count };
        let histogram = Histogram::new(vec![bin(1000, 1100, 10), bin(50, 60, 0), bin(10, 20, 90)]);
        let quantiles = histogram.quantiles(&[0.0, 0.45, 0.9, 0.95, 1.0]);
        assert_eq!(
            Vec::from_iter(quantiles.iter().map(|ns| ns.round())),
            [10., 15., 20., 1050., 1100.]
        );
    }
}
