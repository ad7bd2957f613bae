//! Stored and imported files are checked: their kind, their size, and whether their numbers agree.

use std::fs::File;

use pmbench_testing::synthetic::Synthetic;
use pmbench_testing::{Lab, ROOT, Row};

const GIB: u64 = 1 << 30;
const COMMANDS: [&str; 2] = ["report out --set report.figures=pareto", "compare out"];

fn lab() -> Lab {
    Lab::with_results(&Synthetic::of(["nova", "limited"]))
}

/// What pmbench says of the file `name`, with too little memory to hold any of the large files.
#[track_caller]
fn refusal(lab: &Lab, name: &str, arguments: &str) -> String {
    let ended = lab.start_under(&["prlimit", "--data=500000000"], arguments).wait();
    // Without its samples, a report only lacks a figure.
    ended.expect(if name.ends_with("samples.csv") { 0 } else { 2 }, &[name]);
    ended.stderr
}

/// Adds zeroes, which take no room on the disk.
fn inflate(lab: &Lab, name: &str) {
    File::options().write(true).open(lab.path(name)).unwrap().set_len(3 * GIB).unwrap();
}

/// The warnings of `report` and of `compare` that name one of the folder's CSV files.
fn warnings(lab: &Lab) -> [Vec<String>; 2] {
    COMMANDS.map(|command| {
        let ended = lab.run(command);
        assert_eq!(ended.code, Some(0), "{}", ended.stderr);
        let is_about_file = |line: &&str| line.starts_with("warning") && line.contains(".csv");
        ended.stderr.lines().filter(is_about_file).map(String::from).collect()
    })
}

fn edit(lab: &Lab, name: &str, mut change: impl FnMut(&mut Row)) {
    let text = lab.read(name);
    let columns = Vec::from_iter(text.lines().next().unwrap().split(','));
    let rows = lab.rows(name);
    let mut writer = csv::Writer::from_path(lab.path(name)).unwrap();
    writer.write_record(&columns).unwrap();
    for mut row in rows {
        change(&mut row);
        writer.write_record(columns.iter().map(|&column| &row[column])).unwrap();
    }
}

#[test]
fn a_huge_file_is_refused_at_once_with_its_limit() {
    let limits = [
        ("runs.csv", "256 MiB"),
        ("energy.csv", "1 GiB"),
        ("counters.csv", "1 GiB"),
        ("samples.csv", "1 MiB"),
    ];
    for (name, limit) in limits {
        let lab = lab();
        inflate(&lab, &format!("out/{name}"));
        let message = refusal(&lab, name, "report out");
        assert!(message.contains(limit), "{message}");
    }

    let lab = lab();
    let utf16 = Vec::from_iter("run,phase\n".encode_utf16().flat_map(u16::to_le_bytes));
    for (name, start, arguments, limit) in [
        ("out/samples.csv", &utf16[..], "report out", "256 MiB"),
        ("out/samples.csv", b"", "report out", "samples.csv"),
        ("power.csv", b"Timestamp,A Voltage (mV),A Current (mA)\n", "report power.csv", "1 MiB"),
        ("fio.json", b"{\"fio version\"", "report fio.json", "256 MiB"),
        ("test.toml", b"name = 'x'\n", "sweep test.toml", "1 MiB"),
    ] {
        lab.write(name, start);
        inflate(&lab, name);
        let message = refusal(&lab, name, arguments);
        assert!(message.contains(limit), "{message}");
    }
}

#[test]
fn too_many_or_too_long_names_are_refused() {
    let lab = lab();
    let header = lab.read("out/counters.csv");
    let row = |name: String| format!("1,{name},,1,B,1,false,\n");
    for rows in [(0..5001).map(|at| row(format!("c{at}"))).collect(), row("c".repeat(1001))] {
        lab.write("out/counters.csv", format!("{header}{rows}"));
        assert!(refusal(&lab, "counters.csv", "report out").contains("5000"));
    }
}

#[test]
fn a_pipe_or_a_device_in_the_place_of_a_file_is_refused() {
    for replace in ["mkfifo", "ln -s /dev/zero"] {
        for name in ["runs.csv", "energy.csv", "counters.csv", "samples.csv"] {
            let lab = lab();
            lab.sh(&format!("rm out/{name} && {replace} out/{name}"));
            refusal(&lab, name, "report out");
        }
        let lab = lab();
        lab.sh(&format!("{replace} odd && {replace} out/.derived"));
        for arguments in ["report odd", "sweep odd"] {
            refusal(&lab, "odd", arguments);
        }
        assert_eq!(lab.run(COMMANDS[0]).code, Some(0));
    }
}

#[test]
fn a_config_may_come_through_a_pipe() {
    let lab = Lab::with("[[target]]\nname = 'null'\nengine = 'null'");
    let run = |script| lab.start_under(&["bash", "-c", script], "").wait().code;
    assert_eq!(run("$0 sweep <(cat test.toml) --set name=piped --dry-run"), Some(0));
    // A writer may be slow, and it may write nothing.
    assert_eq!(run("$0 sweep <(sleep 2.5; cat test.toml) --set name=slow --dry-run"), Some(0));
    assert_eq!(run("$0 measure --config <(true) --set sweep.idle=0 -- true"), Some(0));
}

#[test]
fn a_cost_that_contradicts_its_row_gets_a_warning() {
    for (name, column) in [
        ("runs.csv", "cpu_s_per_gib"),
        ("runs.csv", "cpu_seconds"),
        ("runs.csv", "energy_j_per_gib"),
        ("runs.csv", "power_w"),
        ("energy.csv", "energy_j_per_gib"),
    ] {
        let lab = lab();
        edit(&lab, &format!("out/{name}"), |row| {
            if row["run"] == "17" {
                let raised = pmbench_testing::number(row, column) * 1.05;
                row.insert(column.into(), raised.to_string());
            }
        });
        for warnings in warnings(&lab) {
            let names_the_row = |line: &str| line.contains(name) && line.contains("17");
            assert!(
                matches!(&warnings[..], [only] if names_the_row(only)),
                "{column}: {warnings:?}"
            );
        }
    }
}

#[test]
fn runs_that_the_manifest_misses_get_a_warning() {
    let lab = lab();
    lab.sh("sed -i 5,11d out/runs.csv");
    for warnings in warnings(&lab) {
        let has_numbers =
            |line: &str| ["7 ", "89", "96"].iter().all(|number| line.contains(number));
        assert!(matches!(&warnings[..], [only] if has_numbers(only)), "{warnings:?}");
    }
}

#[test]
fn real_folders_get_no_such_warning_even_with_fewer_digits() {
    for folder in ["results/sample", "tests/fixtures/releases/32e5ea4/stored/shard-2"] {
        let saves: [fn(f64) -> String; 3] = [
            |number| number.to_string(),
            |number| format!("{number:.2}"),
            |number| format!("{number:.2E}"),
        ];
        for save in saves {
            let lab = Lab::new();
            lab.sh(&format!("cp -r '{ROOT}/{folder}' out"));
            for name in ["out/runs.csv", "out/energy.csv"] {
                edit(&lab, name, |row| {
                    let is_measured = |(column, cell): &(&String, &mut String)| {
                        *column == "bytes" || cell.contains('.')
                    };
                    for (_, cell) in row.iter_mut().filter(is_measured) {
                        *cell = cell.parse().map_or(cell.clone(), save);
                    }
                });
            }
            assert_eq!(warnings(&lab), [[""; 0]; 2], "{folder}");
        }
    }
}

#[test]
fn a_sweep_that_was_extended_and_retried_lacks_only_a_row_that_is_gone() {
    let lab = Lab::new();
    let command = format!("test {{n}} != 2 || test -e {}", lab.path("mended").display());
    lab.write(
        "test.toml",
        format!(
            "[workload]\ncommand = '{command}'\noperations = 5\nparameters.n = [1, 2]\n\
             [sweep]\nrepetitions = 1\nidle = 0\n[report]\nfigures = 'power'\nx = 'n'\n\
             [[target]]\nname = 'files'\ndirectory = 'data'"
        ),
    );
    lab.sweep("").expect(1, &[]);
    let grown = "--resume --set workload.parameters.n=4,1,2 --set sweep.repetitions=2";
    assert!(!lab.sweep(&format!("{grown} --extend")).expect(1, &[]).stderr.contains("lacks"));
    lab.write("mended", "");
    assert!(!lab.sweep(&format!("{grown} --retry-failed")).expect(0, &[]).stderr.contains("lacks"));
    let points = lab.rows("out/summary.csv");
    let runs = points.iter().map(|point| [&point["n"], &point["runs"]]);
    assert!(runs.eq([["1", "2"], ["2", "2"], ["4", "2"]]), "{points:?}");

    let runs = lab.read("out/runs.csv");
    lab.write("out/runs.csv", &runs[..=runs.trim_end().rfind('\n').unwrap()]);
    lab.run("report out").expect(0, &["lacks 1 run: it has 5"]);
}
