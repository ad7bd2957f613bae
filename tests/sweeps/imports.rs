//! `report` and `compare` on what other programs wrote.

use std::fmt::Write;

use pmbench_testing::{Ended, Lab, Row, assert_mentions, number, parse_rows, shell};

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
        .prints(&["16 KiB writes"]);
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
    lab.write("cut.json", &whole[..whole.find("\"write\"").unwrap()]);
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

/// Reports on `all.json`, to which each of `runs` has been appended.
fn report_on(lab: &Lab, runs: &[&str]) -> (Ended, Vec<Row>) {
    for options in runs {
        lab.sh(&format!("cd data && fio --output-format=json {options} >>../all.json"));
    }
    let ended = lab.run("report all.json --out out");
    ended.expect(0, &[]);
    (ended, lab.rows("out/summary.csv"))
}

#[test]
#[ignore = "needs fio"]
fn appended_reports_are_runs_and_interim_ones_are_not() {
    let lab = Lab::new();
    let write = "--name=write --rw=write --size=1m";
    let watched = "--status-interval=300ms --name=read --size=1m --rate=1m";
    let (ended, rows) = report_on(&lab, &[write, write, watched]);
    let found = rows.iter().map(|row| (&*row["target"], &*row["runs"], number(row, "bytes")));
    assert!(found.eq([("write", "2", 1048576.0), ("read", "1", 1048576.0)]), "{rows:?}");
    assert_mentions(&ended.stderr, &["interim"]);

    let whole = lab.read("all.json");
    lab.write("all.json", format!("{whole}{}", &whole[..500]));
    assert_mentions(&report_on(&lab, &[]).0.stderr, &["1 cannot be read"]);
}

#[test]
#[ignore = "needs fio"]
fn a_verification_takes_time_of_its_own() {
    let lab = Lab::new();
    let job = "--name=v --rw=write --size=1m --rate=2m --verify=crc32c";
    let (_, rows) = report_on(&lab, &[job]);
    let text = lab.read("all.json");
    let report: serde_json::Value = serde_json::from_str(&text[text.find('{').unwrap()..]).unwrap();
    let seconds = report["jobs"][0]["job_runtime"].as_f64().unwrap() / 1e3;
    let expected = 2.0 / 1024.0 / seconds;
    assert!((number(&rows[0], "bandwidth_gib_s") / expected - 1.0).abs() < 0.02, "{rows:?}");

    // fio counts the writes of this one too, which it does not do.
    lab.write("all.json", "");
    let (_, rows) = report_on(&lab, &[&format!("{job} --verify_only")]);
    assert_eq!(number(&rows[0], "bytes"), 1048576.0);
}

#[test]
#[ignore = "needs fio"]
fn each_job_has_its_own_settings_and_what_fio_measured() {
    let lab = Lab::new();
    let job_file = "[global] size=1m rw=write bs=8k percentile_list=50:99 [a] buffered=0 \
        [global] rw=randrw bs=16k [b] stonewall rwmixwrite=30 \
        [c] stonewall ioengine=filecreate rw=write nrfiles=8 bs=4k";
    lab.write("data/test.fio", job_file.replace(' ', "\n"));
    let (_, rows) = report_on(&lab, &["test.fio"]);
    let columns = ["rw", "bs_bytes", "direct", "rwmixread"];
    let stated = Vec::from_iter(rows.iter().map(|row| columns.map(|key| &*row[key]).join(",")));
    assert_eq!(stated, ["write,8192,true,", "randrw,16384,false,70", ",,,"]);
    assert!(number(&rows[0], "lat_p99_ns") >= number(&rows[0], "lat_p50_ns"));
    assert_eq!([&rows[1]["lat_p50_ns"], &rows[2]["bandwidth_gib_s"]], ["", ""]);
    assert!(number(&rows[2], "lat_p50_ns") > 0.0);
}
