//! What a release stored, every later one opens; what it named keeps its name.
//! The fixtures are never changed: a new format gets a new one.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use pmbench_schema::{
    EnergyRow, FORMAT, LatencyRow, OutputRow, ProfileRow, Sample, Sheet, Status, read_rows,
};

use pmbench_testing::{Lab, Row, number};

fn fixture(format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/results-format-{format}"))
}

#[test]
fn format_1_opens_whole() {
    let results = pmbench_store::read_sweep(&fixture(1)).unwrap();
    let failed = results.runs.iter().filter(|run| run.status == Status::Failed);
    assert_eq!((results.runs.len(), failed.count(), results.manifest.skipped.len()), (8, 4, 1));
    assert_eq!(read_rows::<EnergyRow>(&fixture(1).join("energy.csv")).unwrap().len(), 8);
    assert_eq!(results.counters.len(), 4 * 18);
    let mut samples = csv::Reader::from_path(fixture(1).join("samples.csv")).unwrap();
    let header = samples.headers().unwrap().clone();
    let is_watts =
        |row: &csv::StringRecord| row.deserialize::<Sample>(Some(&header)).unwrap().unit == "W";
    assert!(samples.records().map(Result::unwrap).filter(is_watts).count() > 0);

    let lab = Lab::new();
    let ended = lab.run(&format!("report '{}' --out out", fixture(1).display()));
    ended.expect(0, &[]).snapshot();
    assert!(lab.path("out/figures/power-rapl.pdf").exists());
    lab.write("stored.csv", std::fs::read(fixture(1).join("summary.csv")).unwrap());
    assert_same_summary(&lab.rows("stored.csv"), &lab.rows("out/summary.csv"));
}

fn rows_of<Row: serde::de::DeserializeOwned>(path: &Path) -> Vec<Row> {
    let mut sheet = Sheet::open(path, "run").unwrap();
    let mut rows = Vec::new();
    while sheet.advance().unwrap() {
        rows.push(sheet.parse().unwrap());
    }
    rows
}

fn assert_same_summary(stored: &[Row], rebuilt: &[Row]) {
    assert_eq!(stored.len(), rebuilt.len());
    for (stored, rebuilt) in stored.iter().zip(rebuilt) {
        for (column, cell) in stored {
            let [now, then] = [rebuilt, stored].map(|row| || number(row, column));
            let close = || (now() - then()).abs() <= then().abs() * 1e-6;
            assert!(rebuilt[column] == *cell || close(), "{column}");
        }
    }
}

/// Format 1 with all that was added to it: parameters, an extension, and the further files.
#[test]
fn sweeps_of_jobs_commands_and_a_stand_in_open_whole() {
    let lab = Lab::new();
    for (name, runs, column, values) in [
        ("jobs", 3, "iodepth", &["1", "2", "4"][..]),
        ("commands", 2, "files", &["10", "20"]),
        ("stand-in", 4, "chosen_way", &["", "direct", "semaphore"]),
    ] {
        let folder = fixture(1).with_file_name("results-format-1-workloads").join(name);
        let results = pmbench_store::read_sweep(&folder).unwrap();
        assert_eq!(results.runs.iter().filter(|run| run.status == Status::Ok).count(), runs);

        lab.run(&format!("report '{}' --out {name}", folder.display())).expect(0, &[]);
        let rebuilt = lab.rows(&format!("{name}/summary.csv"));
        let found = BTreeSet::from_iter(rebuilt.iter().map(|row| &*row[column]));
        assert_eq!(Vec::from_iter(found), values, "{name}");

        lab.write("stored.csv", std::fs::read(folder.join("summary.csv")).unwrap());
        assert_same_summary(&lab.rows("stored.csv"), &rebuilt);
    }
    let stored = |file: &str| fixture(1).with_file_name("results-format-1-workloads").join(file);
    let latency = rows_of::<LatencyRow>(&stored("jobs/latency.csv"));
    assert!(latency.iter().any(|bin| bin.count > 0));
    let profile = rows_of::<ProfileRow>(&stored("commands/profile.csv"));
    assert!(profile.iter().any(|row| row.cpu_seconds > 0.0));
    let output = rows_of::<OutputRow>(&stored("commands/output.csv"));
    assert!(output.iter().any(|row| row.line.ends_with(" operations")));
    assert_eq!(
        pmbench_store::read_sweep(&stored("jobs")).unwrap().manifest.earlier_configs.len(),
        1
    );
}

#[test]
fn todays_files_have_every_column_and_key_of_every_format() {
    let lab = Lab::with("[[target]]\nname = 'null'\nengine = 'null'");
    lab.sweep("").expect(0, &[]);
    for format in 1..=FORMAT {
        let stored = |file| std::fs::read_to_string(fixture(format).join(file)).unwrap();
        for file in ["runs.csv", "energy.csv", "counters.csv", "samples.csv", "summary.csv"] {
            let header = |text: String| text.lines().next().unwrap().to_owned() + ",";
            let today = header(lab.read(&format!("out/{file}")));
            assert!(today.starts_with(&header(stored(file))), "{file}");
        }
        let manifest: serde_json::Value = serde_json::from_str(&stored("manifest.json")).unwrap();
        assert!(manifest.as_object().unwrap().keys().all(|key| lab.manifest().get(key).is_some()));
    }
}

#[test]
fn a_later_format_is_refused() {
    let lab = Lab::with("[[target]]\nname = 'null'\nengine = 'null'");
    std::fs::create_dir(lab.path("out")).unwrap();
    lab.write("out/manifest.json", r#"{"format": 999}"#);
    lab.sweep("--resume").refuses();
}
