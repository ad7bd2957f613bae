//! Mistakes are refused before anything runs, and odd but legal input works.

use pmbench_testing::{Lab, assert_mentions};

const DRAM: &str = "[[target]]\nname = 'dram'\nmemory = 'dram'\n";

#[test]
fn a_mistake_names_its_place_and_the_nearest_right_thing() {
    let lab = Lab::new();
    for workload in [
        "numjob = 2",
        "rw = 'randwirte'",
        "bs = [\n'4k',\n'4q']",
        "bs = 16k",
        "bs\u{a0}= 512",
        "numjobs = 1000000",
        "size = '900TiB'",
        "runtime = -1",
    ] {
        lab.write("test.toml", format!("name = 'x'\n[workload]\n{workload}\n{DRAM}"));
        lab.sweep("").refuses();
    }
    lab.configure(DRAM);
    lab.sweep("--set workload.numjbs=2").refuses();
    lab.sweep("--set target.dam.engine=nt").refuses();
    let hundred = (1..=100).map(|n| n.to_string()).collect::<Vec<_>>().join(",");
    let huge = ["numjobs", "fsync", "bs"].map(|key| format!("--set workload.{key}={hundred}"));
    lab.sweep(&huge.join(" ")).refuses();
    lab.sweep("--set workload.size=4t --set workload.numjobs=4").expect(2, &["memory"]);
    lab.run("sweep missing.toml").refuses();
    lab.run("sweep data").refuses();
    lab.run("sweep test.toml --out test.toml/below").refuses();
    assert!(!lab.path("out").exists() && !lab.path("results").exists());
}

#[test]
fn configs_saved_on_windows_mean_the_same() {
    let lab = Lab::with("[[target]]\nname = 'größe'\nmemory = 'dram'");
    let expected = lab.sweep("--dry-run").stdout;
    assert_mentions(&expected, &["größe"]);
    let text = format!("\u{feff}{}", lab.read("test.toml").replace('\n', "\r\n"));
    let wide = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for bytes in [text.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
        lab.write("test.toml", bytes);
        assert_eq!(lab.sweep("--dry-run").expect(0, &[]).stdout, expected);
    }
}

#[test]
fn names_stay_text() {
    let name = r#"=A1,"<b>&$(touch x)"#;
    let lab = Lab::with(&format!("[[target]]\nname = '{name}'\nmemory = 'dram'"));
    lab.run("sweep test.toml --set name=../../up")
        .expect(0, &[])
        .snapshot_about(&["formula"])
        .prints(&[name]);
    let folder = format!("results/{}", lab.list("results")[0]);
    assert!(folder.starts_with("results/up-"));
    assert_eq!(lab.rows(&format!("{folder}/runs.csv"))[0]["target"], name);
    assert_eq!(lab.rows(&format!("{folder}/summary.csv"))[0]["target"], format!("'{name}"));
    assert_mentions(
        &lab.read(&format!("{folder}/figures/efficiency.svg")),
        &["&quot;&lt;b&gt;&amp;"],
    );
}
