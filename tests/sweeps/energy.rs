//! RAPL, from a powercap folder to the figure.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use pmbench_testing::powercap::{COLLECTOR, Zone};
use pmbench_testing::{Lab, assert_mentions, number};

fn lab() -> Lab {
    Lab::with(&format!("[[target]]\nname = 'files'\ndirectory = 'data'\n{COLLECTOR}"))
}

fn between(idle: f64, busy: f64) -> impl FnMut(bool) -> Option<f64> + Send {
    move |loaded| Some(if loaded { busy } else { idle })
}

#[test]
fn energy_cost_is_recovered_across_wraps_without_counting_a_zone_twice() {
    let lab = lab();
    // The folders' numbers are not the sockets', and each zone wraps in the window.
    let _zones = [
        Zone::new(&lab, ("intel-rapl:0", "package-1"), 50.0, between(30.0, 40.0)),
        Zone::new(&lab, ("intel-rapl:1", "package-0"), 130.0, between(35.0, 90.0)),
        Zone::new(&lab, ("intel-rapl:1:0", "core"), 70.0, between(20.0, 60.0)),
        Zone::new(&lab, ("intel-rapl:1:1", "dram"), 30.0, between(8.0, 20.0)),
        Zone::new(&lab, ("intel-rapl-mmio:0", "package-0"), 130.0, between(35.0, 90.0)),
    ];
    let swept = lab.sweep("--set sweep.idle=2s --set workload.runtime=2s");
    swept.expect(0, &["rapl"]).prints(&["J/GiB", "simulated"]);

    let near = |value: f64, expected: f64| (value / expected - 1.0).abs() < 0.05;
    let run = lab.run_on("files");
    assert_eq!([&run["energy_domain"], &run["simulated"]], ["rapl", "true"]);
    assert!(
        near(number(&run, "power_w"), 150.0) && near(number(&run, "idle_power_w"), 73.0),
        "{run:?}"
    );
    let above_idle = number(&run, "power_w") - number(&run, "idle_power_w");
    let cost = above_idle / number(&run, "bandwidth_gib_s");
    assert!((number(&run, "energy_j_per_gib") / cost - 1.0).abs() < 1e-9);

    let domains = lab.rows("out/energy.csv");
    let expected = [
        ("", 150.0),
        ("/package-0", 90.0),
        ("/package-0/core", 60.0),
        ("/package-0/dram", 20.0),
        ("/package-1", 40.0),
    ];
    assert_eq!(domains.len(), expected.len());
    for (row, (name, watts)) in domains.iter().zip(expected) {
        assert!(
            row["energy_domain"] == format!("rapl{name}") && near(number(row, "power_w"), watts),
            "{row:?}"
        );
    }
    let figure = lab.read("out/figures/efficiency.svg");
    assert_mentions(&figure, &["(W)", "(J/GiB)", "simulated"]);
}

#[test]
fn a_counter_that_fails_midway_empties_that_run_only() {
    let lab = lab();
    let mut readings = 0;
    let _zone = Zone::new(&lab, ("intel-rapl:0", "package-0"), 1e5, move |loaded| {
        // Past the few readings of the ramp, and short of the window's many.
        readings += u32::from(loaded);
        (!(20..24).contains(&readings)).then_some(if loaded { 100.0 } else { 50.0 })
    });
    let options = "--set sweep.idle=200ms --set sweep.interval=20ms --set sweep.repetitions=2 \
                   --set workload.ramp_time=0 --set workload.runtime=2s";
    lab.sweep(options).expect(0, &[]).snapshot_about(&["sensor-failed"]);

    let [broken, sound] = &lab.runs()[..] else { panic!("not two runs") };
    assert_eq!(
        [&broken["status"], &broken["power_w"], &broken["energy_j_per_gib"]],
        ["ok", "", ""]
    );
    assert!(number(broken, "cpu_s_per_gib") > 0.0 && number(sound, "energy_j_per_gib") > 0.0);
    let samples = lab.rows("out/samples.csv");
    let watts: Vec<_> = samples.iter().filter(|s| s["unit"] == "W").map(|s| &*s["value"]).collect();
    assert!(watts.contains(&"") && !watts.contains(&"0.0"));
    assert_eq!(lab.rows("out/summary.csv")[0]["power_w_n"], "1");
}

#[test]
fn an_unreadable_counter_gives_a_remedy_and_empty_cells() {
    let lab = lab();
    fs::create_dir_all(lab.path("powercap/intel-rapl:0")).unwrap();
    for (file, text) in [("name", "package-0"), ("max_energy_range_uj", "1000"), ("energy_uj", "1")]
    {
        lab.write(&format!("powercap/intel-rapl:0/{file}"), text);
    }
    let counter = lab.path("powercap/intel-rapl:0/energy_uj");
    fs::set_permissions(counter, fs::Permissions::from_mode(0o000)).unwrap();

    lab.run_without_root("sweep test.toml --out out --strict").expect(2, &["--strict"]);
    lab.run_without_root("sweep test.toml --out out").expect(0, &[]).snapshot_about(&["energy_uj"]);
    let run = lab.run_on("files");
    assert_eq!(["power_w", "idle_power_w", "energy_j_per_gib"].map(|column| &run[column]), [""; 3]);
    assert_eq!(lab.manifest()["skipped"][0]["kind"], "collector");
    assert!(!lab.read("out/figures/efficiency.svg").contains("(J/GiB"));
}

#[test]
fn a_counter_that_stands_still_is_not_zero_watts() {
    let lab = lab();
    let _zone = Zone::new(&lab, ("intel-rapl:0", "package-0"), 1e5, between(0.0, 0.0));
    lab.sweep("--set sweep.idle=100ms").expect(0, &["sensor-failed"]).snapshot_about(&["(rapl)"]);
    assert_eq!(lab.run_on("files")["power_w"], "");
    let samples = lab.rows("out/samples.csv");
    assert!(samples.iter().filter(|sample| sample["unit"] == "W").all(|s| s["value"].is_empty()));
}

#[test]
fn the_config_picks_the_primary_domain() {
    let lab = lab();
    let _package = Zone::new(&lab, ("intel-rapl:0", "package-0"), 1e5, between(500.0, 900.0));
    let _dram = Zone::new(&lab, ("intel-rapl:0:0", "dram"), 1e5, between(5.0, 9.0));
    lab.sweep("--set sweep.energy_domain=rapl/package-0/ram").refuses();
    lab.sweep("--set sweep.energy_domain=rapl/package-0/dram").expect(0, &[]);
    lab.snapshot_stored("note", &lab.rows("out/energy.csv")[0]["note"]);
    let run = lab.run_on("files");
    assert!(number(&run, "power_w") < 20.0 && run["energy_j_per_gib"].is_empty());
}
