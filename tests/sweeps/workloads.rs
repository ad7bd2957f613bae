//! Job files and options of fio on a config's targets, and the shipped workloads.

use std::collections::BTreeSet;

use pmbench_testing::disk::Disk;
use pmbench_testing::{FILES, Lab, ROOT, Row, number};

const ONCE: &str = "[sweep]\nrepetitions = 1\nidle = 0\n";
const SHORT_READS: &str = "rw = 'randread'\nsize = '1m'\nruntime = '200ms'\nramp_time = 0\n";

/// With `test.toml`: one repetition of `workload` on `targets`.
pub(crate) fn lab_for(workload: &str, targets: &str) -> Lab {
    let lab = Lab::new();
    lab.write("test.toml", format!("{ONCE}[workload]\n{workload}\n{targets}"));
    lab
}

/// The cells of `columns` in each row, joined by spaces.
fn cells(rows: &[Row], columns: &[&str]) -> BTreeSet<String> {
    let of_row = |row: &Row| Vec::from_iter(columns.iter().map(|column| &*row[*column])).join(" ");
    rows.iter().map(of_row).collect()
}

#[track_caller]
pub(crate) fn assert_cells(rows: &[Row], columns: &[&str], expected: &[&str]) {
    assert_eq!(rows.len(), expected.len(), "{rows:?}");
    assert_eq!(cells(rows, columns), expected.iter().map(|&it| it.into()).collect());
}

#[test]
#[ignore = "needs fio"]
fn options_of_fio_are_swept_into_columns_and_reach_fio() {
    let lab = lab_for(
        &format!(
            "{SHORT_READS}fio = {{ ioengine = ['psync', 'mmap'], rate_iops = [100, 1000], bs = '8KiB' }}"
        ),
        &format!("{FILES}[[target]]\nname = 'memory'\nmemory = 'dram'"),
    );
    lab.sweep("").expect(0, &[]).snapshot_about(&["skipped memory"]);
    let expected = [
        "fio fio:psync psync 100",
        "fio fio:psync psync 1000",
        "fio fio:mmap mmap 100",
        "fio fio:mmap mmap 1000",
    ];
    assert_cells(&lab.runs(), &["driver", "engine", "ioengine", "rate_iops"], &expected);
    for row in lab.runs() {
        assert_eq!(number(&row, "bytes"), 8192.0 * number(&row, "operations"));
        assert!(number(&row, "iops") <= 1.2 * number(&row, "rate_iops"), "{row:?}");
        assert_eq!((&*row["bs_bytes"], &*row["rw"]), ("8192", "randread"));
    }
    lab.assert_cleaned_up();
}

#[test]
#[ignore = "needs fio"]
fn an_option_that_one_engine_lacks_skips_its_points_and_one_that_all_lack_is_refused() {
    let lab = lab_for("fio = { ioengine = ['psync', 'libaio'], userspace_reap = 1 }", FILES);
    lab.sweep("--dry-run").expect(0, &[]).prints(&["test: 1 run", "skipped files ioengine=psync"]);
    lab.sweep("--dry-run --set workload.fio.iodepht=2").expect(2, &["iodepht"]);
}

#[test]
#[ignore = "needs fio"]
fn if_one_group_needs_fio_then_all_run_through_it() {
    let lab = Lab::new();
    let jobs = "[global]\ndirectory=data\nsize=1m\n[plain]\n[thinking]\nstonewall\n";
    lab.write("own.fio", jobs);
    lab.write("fio.fio", format!("{jobs}thinktime=0\n"));
    for (arguments, driver) in
        [("own.fio", "pmbench"), ("fio.fio", "fio"), ("own.fio --set workload.driver=fio", "fio")]
    {
        let ended = lab.run(&format!("sweep {arguments} --set sweep.idle=0 --out out"));
        ended.expect(0, &[]);
        let expected = [format!("plain {driver}"), format!("thinking {driver}")];
        assert_cells(&lab.runs(), &["target", "driver"], &[&expected[0], &expected[1]]);
        if arguments == "fio.fio" {
            ended.snapshot_about(&["thinktime"]);
        }
        std::fs::remove_dir_all(lab.path("out")).unwrap();
    }
}

#[test]
#[ignore = "needs fio"]
fn a_job_files_groups_share_their_files_on_each_target_also_after_a_resume() {
    let lab = lab_for(
        "job = 'jobs/check.fio'\nbs = ['4k', '16k']",
        &format!("{FILES}[[target]]\nname = 'more'\ndirectory = 'more'"),
    );
    for folder in ["jobs", "more"] {
        std::fs::create_dir(lab.path(folder)).unwrap();
    }
    lab.write("data/file", "the user's own");
    // The second group fails unless it finds what the first has written.
    lab.write(
        "jobs/check.fio",
        "[global]\ndirectory=/nowhere\nfilename=file\nsize=256k\nverify=crc32c\nverify_state_save=0\n\
         [fill]\nrw=write\ndo_verify=0\n[check]\nstonewall\nrw=read\n",
    );
    lab.sweep("").expect(0, &[]);
    let expected: Vec<_> = ["files", "more"]
        .iter()
        .flat_map(|target| {
            ["fill 4096", "check 4096", "fill 16384", "check 16384"]
                .map(|rest| format!("{target} {rest} ok"))
        })
        .collect();
    let assert_whole = || {
        let expected = Vec::from_iter(expected.iter().map(String::as_str));
        assert_cells(&lab.runs(), &["target", "job", "bs_bytes", "status"], &expected);
    };
    assert_whole();

    let runs = lab.read("out/runs.csv");
    lab.write("out/runs.csv", String::from_iter(runs.split_inclusive('\n').take(8)));
    lab.sweep("--resume").expect(0, &["1 run after the 7"]);
    assert_whole();
    assert_eq!(
        (lab.list("data"), lab.read("data/file")),
        (vec!["file".into()], "the user's own".into())
    );

    lab.write("jobs/check.fio", "[fill]\nsize=512k\n");
    lab.sweep("--resume").expect(2, &["workload"]);
}

#[test]
fn a_job_that_would_leave_its_target_is_not_run_under_the_targets_name() {
    let lab = lab_for("job = 'a.fio'", FILES);
    lab.write("victim", "x".repeat(8192));
    let victim = lab.path("victim").display().to_string();
    for (line, cause) in [
        ("filename=../outside", "not on the target"),
        ("opendir=.", "`opendir`"),
        ("filename=/dev/pmem99", "names a device"),
    ] {
        lab.write("a.fio", format!("[a]\nrw=write\nsize=4k\n{line}\n"));
        lab.sweep("").expect(2, &[cause]);
    }
    // fio puts `directory` before a whole path too.
    lab.write("a.fio", format!("[a]\nrw=write\nsize=4k\nfilename={victim}\n"));
    lab.sweep("").expect(0, &["{dir}"]);
    assert_eq!(lab.read("victim"), "x".repeat(8192));
    lab.assert_cleaned_up();
}

#[test]
#[ignore = "needs fio and root"]
fn a_raw_device_is_guarded_and_is_written_before_it_is_read() {
    let lab = lab_for(
        &format!("{SHORT_READS}numjobs = 2\ndirect = true"),
        &format!("{FILES}[[target]]\nname = 'raw'\ndevice = '--format-device'\nfs = 'none'"),
    );
    let disk = Disk::new(&lab, "image");
    let empty = disk.checksum();
    lab.sweep(&format!("--dry-run --set target.raw.device={}", disk.path))
        .expect(0, &[])
        .prints(&["skipped raw", "--format-device"]);
    assert_eq!(disk.checksum(), empty);

    lab.sweep(&format!("--format-device {}", disk.path)).expect(0, &[]);
    assert_cells(&lab.runs(), &["target", "driver", "numjobs"], &["files fio 2", "raw fio 2"]);
    let start = &std::fs::read(lab.path("image")).unwrap()[..3 << 20];
    let is_written = Vec::from_iter(start.chunks(4096).map(|block| block != [0; 4096]));
    assert_eq!(is_written, [vec![true; 512], vec![false; 256]].concat());
}

/// Runs a shipped config on a fresh loop device, and checks the title of its figure's x axis.
fn sweep_shipped(name: &str, options: &str, x_axis: &str) -> Lab {
    let lab = Lab::new();
    let disk = Disk::new(&lab, "image");
    let config = format!("{ROOT}/configs/{name}.toml");
    lab.run(&format!("sweep '{config}' --out out --quick --format-device {} {options}", disk.path))
        .expect(0, &[]);
    let file_systems = cells(&lab.runs(), &["target", "fs"]);
    for expected in ["ext4 ext4", "xfs xfs", "btrfs btrfs"] {
        assert!(file_systems.contains(expected), "{file_systems:?}");
    }
    let figures = lab.tree("out/figures");
    let has_axis = |(name, bytes): (&String, &Vec<u8>)| {
        name.ends_with(".svg") && String::from_utf8_lossy(bytes).to_lowercase().contains(x_axis)
    };
    assert!(figures.iter().any(has_axis), "{:?}", figures.keys());
    assert!(!disk.is_mounted());
    lab
}

#[test]
#[ignore = "needs fio, root, e2fsprogs, xfsprogs and btrfs-progs"]
fn the_shipped_engines_are_compared_over_queue_depths() {
    let options =
        "--set workload.size=4MiB --set workload.runtime=100ms --set workload.fio.iodepth=1,8";
    let runs = sweep_shipped("engines", options, "depth").runs();
    assert_eq!(runs.len(), 4 * 3 * 2);
    assert_eq!(cells(&runs, &["engine", "ioengine", "iodepth"]).len(), 3 * 2);
}

#[test]
#[ignore = "needs fio, root, e2fsprogs, xfsprogs and btrfs-progs"]
fn the_shipped_metadata_load_costs_per_operation() {
    let runs = sweep_shipped("metadata", "--set workload.fio.nrfiles=500", "unlink").runs();
    assert_eq!(runs.len(), 4 * 3);
    for row in runs.iter().filter(|row| row["job"] != "stat") {
        assert_eq!((&*row["operations"], &*row["bytes"]), ("500", ""), "{row:?}");
    }
}

#[test]
#[ignore = "needs sqlite3, rocksdb-tools, root, e2fsprogs, xfsprogs and btrfs-progs"]
fn the_shipped_databases_cost_per_operation() {
    let options = "--set workload.parameters.writes=100 --set workload.parameters.threads=1,2";
    let runs = sweep_shipped("databases", options, "threads").runs();
    assert_eq!(runs.len(), 4 * 2 * 2);
    assert_eq!(Vec::from_iter(cells(&runs, &["operations", "bytes"])), ["100 "]);
}

#[test]
#[ignore = "needs fio"]
fn only_a_sweep_that_the_first_release_began_goes_on_with_two_drivers() {
    let lab = Lab::new();
    lab.write(
        "a.fio",
        "[global]\ndirectory=data\nsize=1m\n[plain]\n[thinking]\nstonewall\nthinktime=0\n",
    );
    let sweep = "sweep a.fio --set sweep.idle=0 --out out";
    lab.start_under(&["PATH=/nowhere"], sweep).wait().expect(0, &["skipped thinking"]);
    lab.run(&format!("{sweep} --resume")).expect(2, &["fio:psync"]);

    let mut manifest = lab.manifest();
    manifest["pmbench"] = "0.1.0".into();
    lab.write("out/manifest.json", manifest.to_string());
    lab.run(&format!("{sweep} --resume")).expect(0, &[]);
    assert_cells(&lab.runs(), &["target", "driver"], &["plain pmbench", "thinking fio"]);
}

#[test]
#[ignore = "needs fio"]
fn settings_that_the_workload_makes_no_use_of_are_named() {
    let targets = format!("{FILES}engine = 'psync'\n[[target]]\nname = 'nothing'\nengine = 'null'");
    for (workload, topics) in [
        ("fio.ioengine = 'mmap'", &["`engine`", "skipped nothing"][..]),
        ("command = 'true'", &["`engine`", "skipped nothing", "{dir}"]),
    ] {
        lab_for(workload, &targets).sweep("--dry-run").expect(0, &[]).prints(topics);
    }
}
