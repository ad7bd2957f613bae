//! `pmbench measure`.

use nix::sys::signal::Signal;

use pmbench_testing::simulator::Device;
use pmbench_testing::{Ended, Lab, Row, number, wait_for};

const MIB: f64 = (1 << 20) as f64;

fn measure(lab: &Lab, arguments: &str) -> (Ended, Row) {
    let _ = std::fs::remove_dir_all(lab.path("out"));
    let ended = lab.run(&format!("measure --out out --set sweep.idle=0 {arguments}"));
    (ended, lab.runs().remove(0))
}

#[test]
fn bytes_come_from_the_option_or_the_kernel_and_the_result_says_which() {
    let lab = Lab::new();
    let dd = "sh -c 'dd if=/dev/zero of=data/file bs=1M count=32 status=none; echo done'";
    for (options, source, mib) in [
        ("--bytes 1GiB", "option", 1024.0),
        ("", "kernel-written", 32.0),
        ("--count both", "kernel-both", 64.0),
    ] {
        let (ended, run) = measure(&lab, &format!("{options} -- {dd}"));
        ended.expect(0, &[]).prints(&["done\n"]).snapshot_about(&["Bytes"]);
        assert!(
            run["bytes_source"] == source && (number(&run, "bytes") / MIB - mib).abs() < 0.1,
            "{run:?}"
        );
    }
    let (ended, run) = measure(&lab, "-- cat data/file");
    assert_eq!(
        (ended.stdout.matches('\0').count(), &*run["bytes_source"]),
        (32 << 20, "kernel-read")
    );
}

#[test]
fn a_command_without_io_has_time_and_power_but_no_costs() {
    let lab = Lab::new();
    let meter = Device::start(&lab, "simulate powenetics --watts-per-load 20 --load load");
    lab.write("meters.toml", format!("[sweep]\nidle = '1s'\n{}", meter.table));
    let script = "sh -c 'echo 2 > load; sleep 2'";
    let ended = lab.run(&format!("measure --out out --config meters.toml -- {script}"));
    ended.expect(0, &[]).snapshot_about(&["bytes"]);
    let run = lab.run_on("sh");
    assert_eq!(
        ["bytes", "bandwidth_gib_s", "cpu_s_per_gib", "energy_j_per_gib"]
            .map(|column| &run[column]),
        [""; 4]
    );
    assert!(number(&run, "seconds") >= 2.0 && (number(&run, "idle_power_w") - 73.0).abs() < 0.1);
    assert!((number(&run, "power_w") / 113.0 - 1.0).abs() < 0.05, "{run:?}");
}

#[test]
#[ignore = "needs fio"]
fn fios_report_is_found_in_its_output_or_in_its_file() {
    let lab = Lab::new();
    let fio =
        "fio --name=j --directory=data --rw=randread --size=4m --io_size=6m --output-format=json";
    for command in
        [fio.into(), format!("{fio} --output=report"), format!("sh -c 'echo {{; {fio}; echo bye'")]
    {
        let (ended, run) = measure(&lab, &format!("-- {command}"));
        ended.expect(0, &["includes-setup"]).snapshot_about(&["Bytes"]);
        assert_eq!([number(&run, "bytes"), number(&run, "read_bytes")], [6.0 * MIB; 2]);
        assert!(number(&run, "lat_p99_ns") >= number(&run, "lat_p50_ns"));
    }
}

#[test]
fn arguments_reach_the_command_untouched_and_its_failure_is_the_runs() {
    let lab = Lab::new();
    let (ended, run) = measure(&lab, r#"-- sh -c 'printf "<%s>" "$@"; exit 3' - '$HOME; x' --out"#);
    ended.expect(1, &[]).snapshot_errors().prints(&["<$HOME; x><--out>"]);
    assert_eq!([&run["status"], &run["seconds"]], ["failed", ""]);

    lab.run("measure -- no-such-program").refuses();
    lab.run("measure --bytes 0 -- true").refuses();
    lab.run("measure --set workload.bs=4k -- true").refuses();
    assert!(!lab.path("results").exists());
}

#[test]
fn repetitions_give_an_interval_and_a_signal_ends_the_command() {
    let lab = Lab::new();
    measure(&lab, "--bytes 1m --set sweep.repetitions=3 -- sh -c 'echo >> count'").0.expect(0, &[]);
    assert_eq!(lab.rows("out/summary.csv")[0]["seconds_n"], "3");
    assert_eq!(lab.read("count"), "\n\n\n");

    let running = lab.start("measure --set sweep.idle=0 -- sh -c 'echo $$ > pid; exec sleep 600'");
    let pid: i32 = wait_for("the command", || {
        std::fs::read_to_string(lab.path("pid")).ok()?.trim().parse().ok()
    });
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(running.pid()), Signal::SIGTERM).unwrap();
    running.wait().expect(143, &[]).snapshot_about(&["Interrupted"]);
    wait_for("its end", || {
        (!procfs::process::Process::new(pid).is_ok_and(|p| p.is_alive())).then_some(())
    });
}

#[test]
fn each_repetition_gets_the_same_standard_input() {
    let lab = Lab::new();
    let measure = format!(
        "'{}' measure --set sweep.repetitions=3 --set sweep.idle=0 --bytes 1k --",
        pmbench_testing::binary()
    );
    let count = "sh -c 'wc -l >>counts'";
    lab.sh("seq 100000 >input");
    for (script, expected) in [
        (format!("{measure} {count} <input"), "100000"),
        (format!("(read -r first; {measure} {count}) <input"), "99999"),
        (format!("cat input | {measure} {count}"), "100000"),
        (format!("(echo a; sleep 2; echo b) | {measure} {count}"), "2"),
        // A pipe that never ends must not hold up a command that does not read it.
        (format!("mkfifo open; {measure} sh -c 'echo 0 >>counts' <>open"), "0"),
    ] {
        lab.sh(&format!("rm -rf counts results; {script}"));
        assert_eq!(Vec::from_iter(lab.read("counts").lines()), [expected; 3], "{script}");
    }
}
