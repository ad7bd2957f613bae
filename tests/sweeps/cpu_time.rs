//! Where the CPU time of a run went.

use pmbench_testing::disk::Disk;
use pmbench_testing::programs::PROGRAMS;
use pmbench_testing::{Lab, Row, assert_mentions, number, shell};

const PROFILED: &str = "--out out --set sweep.profile=true --set sweep.idle=0";
const NULL: &str = "[[target]]\nname = 'null'\nengine = 'null'";

/// With the program `burn`, and its stripped library.
fn lab_with_burn() -> Lab {
    let lab = Lab::new();
    shell(&format!(
        "cd '{}'
        cc -O1 -DLIBRARY -shared -fPIC -s -o libmill.so '{PROGRAMS}/burn.c'
        cc -O1 -pthread -o burn '{PROGRAMS}/burn.c' -L. -lmill -Wl,-rpath,\"$PWD\"",
        lab.path("").display()
    ));
    lab
}

/// The time of those rows of the profile that have all of `cells`.
fn profiled(lab: &Lab, cells: &[(&str, &str)]) -> f64 {
    let matches = |row: &Row| cells.iter().all(|&(column, text)| row[column] == text);
    let rows = lab.rows("out/profile.csv").into_iter().filter(matches);
    rows.map(|row| number(&row, "cpu_seconds")).sum()
}

/// On a busy machine, a thread gets its samples by chance.
#[track_caller]
fn assert_sampled(found: f64, real: f64) {
    assert!((found - real).abs() < 0.25 * real + 0.03, "{found} s, where {real} s were used");
}

#[test]
fn a_commands_own_time_has_its_children_and_orphans_and_no_one_else() {
    let lab = lab_with_burn();
    lab.write(
        "script",
        "./burn 0.1
        (./burn 0.2 linger &) | cat
        orphan=$(./burn 0.4 >/dev/null & echo $!)
        while kill -0 $orphan 2>/dev/null; do sleep 0.2; done",
    );
    let mut bystander = std::process::Command::new(lab.path("burn")).arg("1").spawn().unwrap();
    lab.run("measure --out out --set sweep.repetitions=2 --set sweep.idle=0 -- sh script")
        .expect(0, &[]);
    bystander.wait().unwrap();
    let times = Vec::from_iter(lab.runs().iter().map(|run| number(run, "workload_cpu_seconds")));
    // The kernel rounds the time of reaped children down to ticks.
    assert!(times.len() == 2 && times.iter().all(|time| (0.66..0.79).contains(time)), "{times:?}");
}

#[test]
fn time_that_the_kernel_drops_leaves_the_cell_empty_with_the_reason() {
    let lab = Lab::new();
    lab.run("measure --out out --set sweep.idle=0 -- env --ignore-signal=CHLD true").expect(0, &[]);
    let run = &lab.runs()[0];
    assert_eq!(run["workload_cpu_seconds"], "");
    assert_mentions(&run["note"], &["\"true\"", "SIGCHLD"]);
}

#[test]
fn the_ramp_is_not_in_the_jobs_own_time_and_no_profile_is_taken_unasked() {
    let lab = Lab::with(NULL);
    lab.sweep("--set workload.ramp_time=1s").expect(0, &[]);
    let run = &lab.runs()[0];
    let share = number(run, "workload_cpu_seconds") / number(run, "seconds");
    assert!((0.05..1.3).contains(&share), "{run:?}");
    assert!(lab.rows("out/profile.csv").is_empty());
}

#[test]
#[ignore = "needs root"]
fn the_profile_of_a_known_load_has_its_threads_and_functions_and_adds_up() {
    let lab = lab_with_burn();
    let script = "./burn 0.3 threads; cp burn brief; strip brief; \
                  for i in $(seq 30); do ./brief 0.01; done";
    lab.run(&format!("measure {PROFILED} -- sh -c '{script}'")).expect(0, &[]);
    for (kind, name, object, seconds) in [
        ("thread", "burn", "burn", 0.3),
        ("thread", "mill:low", "burn", 0.6),
        ("thread", "'=1+ 1,\"x", "burn", 0.3),
        ("function", "own_work", "burn", 0.3),
        ("function", "mill::grind(double)", "libmill.so", 0.9),
        ("function", "[brief]", "brief", 0.3),
    ] {
        let found = profiled(&lab, &[("kind", kind), ("name", name), ("object", object)]);
        assert_sampled(found, seconds);
    }
    let [threads, functions] = ["thread", "function"].map(|kind| profiled(&lab, &[("kind", kind)]));
    assert!((threads - functions).abs() < 1e-3, "{threads} and {functions}");
    let run = &lab.runs()[0];
    assert!((threads / number(run, "cpu_seconds") - 1.0).abs() < 0.1, "{threads} in {run:?}");
    assert!(!run["warnings"].contains("profile-gap"), "{run:?}");
}

#[test]
#[ignore = "needs root, and fio with io_uring"]
fn fios_own_time_has_its_poll_threads_and_not_its_ramp() {
    let lab = Lab::new();
    lab.write(
        "poll.fio",
        "[poll]\ndirectory=data\nsize=1m\nrw=randread\nioengine=io_uring\nsqthread_poll=1\n\
         rate_iops=200\ntime_based\nramp_time=1\nruntime=1\n",
    );
    lab.run(&format!("sweep poll.fio {PROFILED}")).expect(0, &[]);
    let polling = profiled(&lab, &[("name", "iou-sqp"), ("object", "fio")]);
    let all_of_fio = profiled(&lab, &[("kind", "thread"), ("object", "fio")]);
    let run = &lab.runs()[0];
    assert!(polling > 0.3 * all_of_fio && polling < 1.1 * number(run, "seconds"), "{polling}");
    assert_sampled(all_of_fio, number(run, "workload_cpu_seconds"));
}

#[test]
#[ignore = "needs root and loop devices"]
fn the_profile_has_the_kernels_threads_and_functions() {
    let lab = Lab::new();
    let disk = Disk::new(&lab, "disk.img");
    let device = &disk.path;
    lab.configure(&format!("[[target]]\nname = 'ext4'\ndevice = '{device}'\nfs = 'ext4'"));
    let load = "--set workload.runtime=1s --set workload.fsync=16";
    lab.sweep(&format!("--format-device {device} {load} --set sweep.profile=true")).expect(0, &[]);
    let rows = lab.rows("out/profile.csv");
    let has = |kind: &str, start: &str| {
        rows.iter().any(|row| row["kind"] == kind && row["name"].starts_with(start))
    };
    assert!(has("thread", "pmbench-jobs") && has("thread", "kworker/loop_"), "{rows:?}");
    assert!(has("function", "ext4_") && !has("thread", "swapper"), "{rows:?}");
}

#[test]
#[ignore = "needs root"]
fn lost_records_give_a_warning() {
    let lab = lab_with_burn();
    lab.run(&format!("measure {PROFILED} -- ./burn 0.05 flood")).expect(0, &["profile-gap"]);
    assert_mentions(&lab.runs()[0]["note"], &["lost", "sweep.interval"]);
}

#[test]
#[ignore = "needs root"]
fn without_the_kernels_addresses_its_functions_share_a_row_and_the_remedy_is_given() {
    let lab = Lab::new();
    lab.write("hidden", "0000000000000000 T _text\n");
    let wrapper = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        r#"mount --bind hidden /proc/kallsyms && exec "$0" "$@""#,
    ];
    let dd = "dd if=/dev/zero of=/dev/null bs=1M count=4000";
    let measured = lab.start_under(&wrapper, &format!("measure {PROFILED} -- {dd}")).wait();
    measured.expect(0, &["profile/kernel", "kptr_restrict"]);
    let in_kernel = profiled(&lab, &[("kind", "function"), ("object", "kernel")]);
    assert!(in_kernel > 0.0 && in_kernel == profiled(&lab, &[("name", "[kernel]")]));
    assert!(profiled(&lab, &[("name", "dd")]) > 0.0);
    lab.start_under(&wrapper, "doctor").wait().expect(0, &[]).prints(&["kptr_restrict"]);
}

#[test]
#[ignore = "needs kernel.perf_event_paranoid above 0"]
fn without_permission_the_profile_is_skipped_with_the_remedy() {
    let lab = Lab::with(NULL);
    let sweep = format!("sweep test.toml {PROFILED}");
    lab.run_without_root(&format!("{sweep} --strict")).expect(2, &["perf_event_paranoid"]);
    lab.run_without_root(&sweep).expect(0, &["collector profile", "perf_event_paranoid"]);
    assert!(lab.rows("out/profile.csv").is_empty());
    assert!(number(&lab.runs()[0], "workload_cpu_seconds") > 0.0);
}
