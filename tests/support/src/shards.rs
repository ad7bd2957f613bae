//! What the tests of shards share, by hand and on Slurm.

use super::Row;

pub const TARGETS: &str =
    "[[target]]\nname = 'null'\nengine = 'null'\n[[target]]\nname = 'memory'\nmemory = 'dram'\n";

/// What a run is, without what it has measured.
pub fn points(rows: &[Row]) -> Vec<[String; 5]> {
    let mut all = Vec::from_iter(rows.iter().map(|row| {
        ["run", "target", "bs_bytes", "repetition", "status"].map(|column| row[column].clone())
    }));
    all.sort();
    all
}
