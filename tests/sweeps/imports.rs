//! `report` and `compare` on what other programs wrote.

use std::fmt::Write;

use pmbench_testing::{Lab, assert_mentions, number, parse_rows, shell};

/// Returns the sum of the bandwidths that fio gives, in GiB/s.
fn fio(lab: &Lab, file: &str, options: &str) -> f64 {
    shell(&format!(
        "cd '{}' && mkdir -p $(dirname {file}) && fio --output-format=json+ --output={file} --directory=data \
         --size=1m --bs=16k --rw=randwrite --runtime=200ms --time_based {options}",
        lab.path("").display()
    ));
    let text = lab.read(file);
    let output: serde_json::Value = serde_json::from_str(&text[text.find('{').unwrap()..]).unwrap();
    let jobs = output["jobs"].as_array().unwrap().iter();
    jobs.map(|job| job["write"]["bw_bytes"].as_f64().unwrap() / 2f64.powi(30)).sum()
}

#[test]
#[ignore = "needs fio"]
fn fios_files_become_a_sweep_with_fios_numbers_and_no_costs() {
    let lab = Lab::new();
    let bandwidths = [
        fio(&lab, "1.json", "--name=w"),
        fio(&lab, "2.json", "--name=w --numjobs=2 --group_reporting"),
    ];
    fio(&lab, "3.json", "--name=w --numjobs=3");
    lab.write("1.json", format!("note: something\n{}", lab.read("1.json")));
    lab.run("report 3.json 1.json 2.json --out out")
        .expect(0, &[])
        .snapshot_about(&["costs"])
        .prints(&["bs=16 KiB"]);
    let rows = lab.rows("out/summary.csv");
    assert!(rows.iter().map(|row| [&row["target"], &row["numjobs"], &row["cpu_s_per_gib"]]).eq([
        ["w", "1", ""],
        ["w", "2", ""],
        ["w", "3", ""]
    ]));
    assert!(
        rows.iter()
            .zip(bandwidths)
            .all(|(row, fios)| (number(row, "bandwidth_gib_s") / fios - 1.0).abs() < 1e-4)
    );
    assert!(rows.iter().all(|row| number(row, "lat_p99_ns") >= number(row, "lat_p50_ns")));
    assert_mentions(&lab.read("out/figures/latency.svg"), &["p99", "µs"]);

    let whole = lab.read("2.json");
    lab.write("cut.json", &whole[..whole.len() / 2]);
    lab.run("report cut.json").refuses();
    lab.write("other.json", "{}");
    lab.run("report other.json").refuses();
    assert!(!lab.path("results").exists());
}

#[test]
#[ignore = "needs fio"]
fn equal_jobs_are_repetitions_only_within_a_folder() {
    let lab = Lab::new();
    for file in ["old/1.json", "old/2.json", "new/1.json", "new/2.json"] {
        fio(&lab, file, "--name=w");
    }
    fio(&lab, "old/3.json", "--name=w --ioengine=null");
    fio(&lab, "group.json", "--group_reporting --name=a --name=b --name=c");
    let names = |operands: &str| {
        let ended = lab.run(&format!("report {operands} --format csv --set report.figures=pareto"));
        Vec::from_iter(
            parse_rows(&ended.expect(0, &[]).stdout)
                .iter()
                .map(|row| format!("{} × {}", row["target"], row["runs"])),
        )
    };
    assert_eq!(names("old"), ["w × 2", "w (ioengine=null) × 1"]);
    assert_eq!(names("old/1.json new/1.json"), ["w (old/1) × 1", "w (new/1) × 1"]);
    assert_eq!(names("group.json"), ["a and its group × 1"]);
    lab.run("compare new --baseline old").expect(0, &[]).prints(&["w (new)"]);
}

/// Two seconds as KIT's tool writes them, with a step from 24 W to 48 W on one rail.
fn recording() -> String {
    let mut text = "Timestamp".to_owned();
    for rail in ["ATX 3.3V", "EPS 12V #1", "PCIe 12V #1"] {
        write!(text, ",{rail} Voltage (mV),{rail} Current (mA),{rail} Energy (nJ)").unwrap();
    }
    for ms in 0..2000 {
        let (time, current) = (1.7e9 + f64::from(ms) / 1e3, if ms < 1000 { 2000 } else { 4000 });
        write!(text, "\n{time:.5},3300,1000,{ms},12000,{current},{ms},0,0,0").unwrap();
    }
    text + "\n"
}

#[test]
fn a_powenetics_recording_gives_a_power_figure() {
    let lab = Lab::new();
    let text = recording();
    lab.write("load.csv", format!("{text}1700000002.00000,3300,10"));
    lab.run("report load.csv --out out").expect(0, &[]).snapshot();
    let svg = lab.read("out/figures/power.svg");
    assert!(svg.contains("EPS 12V #1") && !svg.contains("PCIe"));
    let rows = lab.rows("out/figures/power.csv");
    let totals = Vec::from_iter(rows.iter().filter(|row| row["channel"] == "total"));
    let expected = |row| if number(row, "time_s") < 1.0 { 27.3 } else { 51.3 };
    assert!(
        totals.len() == 500
            && totals.iter().all(|row| (number(row, "power_w") - expected(row)).abs() < 1e-9)
    );

    lab.write("load.csv", text.replace("\n1700000001.", "\n1700000005."));
    lab.run("report load.csv --out out").expect(0, &[]);
    let caption = lab.sh("grep -o '<figcaption>[^<]*' out/report.html");
    lab.snapshot_stored("report.html", &caption);
    lab.write("load.csv", text.replacen(",12000,", ",twelve,", 1));
    lab.run("report load.csv --out out").refuses();
}
