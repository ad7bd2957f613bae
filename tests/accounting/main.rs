//! `pmbench account`, on real writers. Each test takes every CPU, so they take turns.
#![cfg(test)]

use std::fmt::Write;
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pmbench_host::Cpus;
use pmbench_vm::{Accelerator, Device, DeviceKind, Guest, Kernel};
use serde_json::Value;

use pmbench_testing::{Lab, Running, assert_mentions, binary, number, wait_for};

struct Bench {
    lab: Lab,
    all: Cpus,
    first: Cpus,
    _turn: MutexGuard<'static, ()>,
}

/// It is killed when dropped.
struct Writer(Child);

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

impl Writer {
    /// Each thread's CPUs, in the order of their start.
    fn cpus(&self) -> Vec<Cpus> {
        let threads = procfs::process::Process::new(self.0.id() as i32).unwrap().tasks().unwrap();
        threads.flatten().filter_map(|thread| Cpus::of_thread(thread.tid).ok()).collect()
    }

    fn await_cpus(&self, expected: &[&Cpus]) {
        wait_for(&format!("{expected:?}"), || {
            self.cpus().iter().eq(expected.iter().copied()).then_some(())
        });
    }
}

impl Bench {
    fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let (_turn, all) =
            (TURN.lock().unwrap_or_else(PoisonError::into_inner), Cpus::of_thread(0).unwrap());
        assert!(all.numbers().len() > 1, "pinning needs two CPUs");
        let first = Cpus::from_iter([all.numbers()[0]]);
        Self { lab: Lab::with_program("writer.c", ""), all, first, _turn }
    }

    /// With two threads, which write until `rest` appears.
    fn writer(&self, file: &str) -> Writer {
        let mut command = Command::new(self.lab.path("it"));
        command
            .args([file, "stream", "2", "0"])
            .current_dir(self.lab.path(""))
            .stdout(Stdio::null());
        let writer = Writer(command.spawn().unwrap());
        wait_for("its threads", || (writer.cpus().len() == 3).then_some(()));
        writer
    }

    fn start(&self, options: &str) -> Running {
        self.lab.start(&format!("account --watch pool --pin {} {options}", self.first))
    }

    fn pinned(&self) -> [&Cpus; 3] {
        [&self.all, &self.first, &self.first]
    }
}

fn lines(text: &str, kind: &str) -> Vec<Value> {
    let all = text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    all.filter(|line| line["type"] == kind).collect()
}

fn total(text: &str, list: &str) -> Vec<Value> {
    lines(text, "total")[0][list].as_array().unwrap().clone()
}

#[test]
#[ignore = "needs root, cc and two CPUs"]
fn of_a_pm_writer_and_a_dram_writer_only_the_first_is_reported_and_pinned() {
    let bench = Bench::new();
    let (dram, other_file) = (bench.writer("dram"), bench.writer("other"));
    let account = bench.start("--json --interval 100ms --source timer");
    wait_for("the start", || account.stdout().contains("start").then_some(()));
    let pm = bench.writer("pool");
    pm.await_cpus(&bench.pinned());
    assert!(dram.cpus().iter().chain(&other_file.cpus()).all(|cpus| *cpus == bench.all));

    bench.lab.write("breed", "");
    pm.await_cpus(&[&bench.all, &bench.first, &bench.first, &bench.all]);
    bench.lab.write("rest", "");
    pm.await_cpus(&[&bench.all; 4]);

    let text = account.signal(Signal::SIGINT).expect(0, &[]).stdout.clone();
    let [process] = &total(&text, "processes")[..] else { panic!("{text}") };
    assert_eq!(
        (&process["pid"], &process["name"], &process["device"]),
        (&pm.0.id().into(), &"it".into(), &"pool".into())
    );
    assert!(process["written_bytes"].is_null() && process["pinned"] == true, "{process}");
    assert_eq!(
        ["seen", "pinned", "released"].map(|kind| lines(&text, kind).len()),
        [2; 3],
        "{text}"
    );
    let parts = lines(&text, "interval")
        .into_iter()
        .filter_map(|it| it["devices"][0]["write_seconds"].as_f64());
    assert!((parts.sum::<f64>() - process["write_seconds"].as_f64().unwrap()).abs() < 1e-6);
}

#[test]
#[ignore = "needs cc, perf events and two CPUs"]
fn the_timer_tells_each_way_of_access_without_root() {
    let bench = Bench::new();
    let modes = ["stream", "copy", "persist", "read", "seldom"];
    let script = String::from_iter(modes.map(|mode| format!("./it data/{mode} {mode} 1 0.4; ")));
    let watched = String::from_iter(modes.map(|mode| format!("--watch data/{mode} ")));
    let ended = bench
        .lab
        .run_without_root(&format!("account --json --source timer {watched} -- sh -c '{script}'"));
    let threads = total(&ended.expect(0, &[]).stdout, "threads");
    let shares = |mode: &str| {
        let thread = threads
            .iter()
            .find(|it| it["device"] == format!("data/{mode}") && it["tid"] != it["pid"]);
        ["write_seconds", "read_seconds"].map(|field| {
            thread
                .map_or(0.0, |it| it[field].as_f64().unwrap() / it["cpu_seconds"].as_f64().unwrap())
        })
    };
    for mode in ["stream", "copy", "persist"] {
        assert!(shares(mode)[0] > 0.5 && shares(mode)[1] < 0.05, "{mode}: {threads:?}");
    }
    assert!(
        shares("read")[0] == 0.0 && shares("read")[1] > 0.5 && shares("seldom")[0] < 0.15,
        "{threads:?}"
    );
}

#[test]
#[ignore = "needs cc, perf events and two CPUs"]
fn affinities_come_back_after_any_signal() {
    let bench = Bench::new();
    let (writer, all) = (bench.writer("pool"), &bench.all);
    let options = format!("--pid {}", writer.0.id());
    for signal in
        [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT, Signal::SIGUSR1]
    {
        let account = bench.start(&options);
        writer.await_cpus(&bench.pinned());
        account
            .signal(signal)
            .expect(0, &["pool", "2 heavy", &format!("CPUs {all}")])
            .prints(&["In all", "pinned"]);
        assert_eq!(writer.cpus(), vec![all.clone(); 3], "{signal}");
    }

    let account = bench.start(&options);
    writer.await_cpus(&bench.pinned());
    // A second one must take neither the pins for leftovers, nor for the threads' own.
    bench
        .start(&format!("{options} --time 500ms"))
        .wait()
        .expect(0, &["`pmbench account`", "another"]);
    assert!(writer.cpus().iter().eq(bench.pinned()));
    assert_eq!(account.signal(Signal::SIGKILL).code, None);
    bench.lab.write("breed", "");
    writer.await_cpus(&[all, &bench.first, &bench.first, &bench.first]);
    bench.lab.run("account -- true").expect(0, &["`pmbench account`", "killed"]);
    assert_eq!(writer.cpus(), vec![all.clone(); 4]);
}

#[test]
#[ignore = "needs cc, perf events and two CPUs"]
fn a_thread_keeps_its_own_choice_and_its_exit_ends_the_account() {
    let bench = Bench::new();
    let (writer, last) =
        (bench.writer("pool"), Cpus::from_iter(bench.all.numbers().last().copied()));
    let account = bench.start(&format!("--pid {} --json", writer.0.id()));
    let pinned = wait_for("the pins", || {
        Some(account.stdout()).filter(|it| it.matches(r#""type":"pinned"}"#).count() == 2)
    });
    let tids =
        Vec::from_iter(lines(&pinned, "pinned").iter().map(|line| line["tid"].as_i64().unwrap()));
    bench.lab.sh(&format!("taskset -pc {last} {}", tids.iter().max().unwrap()));
    bench.lab.write("rest", "");
    writer.await_cpus(&[&bench.all, &bench.all, &last]);
    bench.lab.write("end", "");
    assert_eq!(lines(&account.wait().expect(0, &[]).stdout, "released").len(), 1);
}

#[test]
#[ignore = "needs root, cc, unshare and two CPUs"]
fn a_reused_number_is_another_thread() {
    let binary = binary();
    let bench = Bench::new();
    let (first, next) = (&bench.first, "echo 499 > /proc/sys/kernel/ns_last_pid");
    let script = format!(
        r#"set -e; export PMBENCH_RUNTIME_DIR=tmp
        {binary} account --json --watch pool -- sh -c '{next}; ./it pool stream 1 0.2; {next}; ./it pool read 1 0.2' > twice
        {next}; ./it pool stream 2 0 & writer=$!
        until [ -e /proc/500/task/502 ]; do :; done
        {binary} account --watch pool --pin {first} --pid $writer 2> log & account=$!
        until [ "$(grep -c 'is pinned' log)" = 2 ]; do sleep 0.1; done
        kill -9 $account; wait $account || kill -9 $writer; wait $writer || {next}
        taskset -c {first} ./it dram stream 2 0 &
        until [ -e /proc/500/task/502 ]; do :; done
        ls tmp/* | wc -l; {binary} account -- true > /dev/null; ls tmp/* | wc -l
        grep -h Cpus_allowed_list /proc/500/task/*/status"#
    );
    bench.lab.write("script", script);
    let said = bench.lab.sh("timeout 60 unshare --pid --fork --mount-proc --kill-child sh script");
    assert_eq!(
        said.trim(),
        format!("2\n0\n{}", format!("Cpus_allowed_list:\t{first}\n").repeat(3)).trim()
    );
    let processes = total(&bench.lab.read("twice"), "processes");
    let mut writes = Vec::from_iter(
        processes.iter().map(|it| (it["pid"].as_i64().unwrap(), it["write_seconds"] != 0.0)),
    );
    writes.sort();
    assert_eq!(writes, [(500, false), (500, true)]);
}

#[test]
#[ignore = "needs cc, perf events and two CPUs"]
fn lost_samples_are_counted() {
    let bench = Bench::new();
    let account = bench.lab.start("account --watch pool -- ./it pool stream 2 0");
    let pid = Pid::from_raw(account.pid());
    wait_for("the writer", || bench.lab.path("pool").exists().then_some(()));
    kill(pid, Signal::SIGSTOP).unwrap();
    // A ring holds 1.6 s of a CPU.
    let program = bench.lab.path("it");
    let mut processes = procfs::process::all_processes().unwrap().flatten();
    let writer = processes.find(|process| process.exe().is_ok_and(|exe| exe == program)).unwrap();
    let enough = (2 * bench.all.numbers().len().min(4) as u64 + 1) * procfs::ticks_per_second();
    wait_for("an overflow", || (writer.stat().unwrap().utime > enough).then_some(()));
    ["rest", "end"].into_iter().for_each(|name| bench.lab.write(name, ""));
    wait_for("its end", || (writer.stat().unwrap().state == 'Z').then_some(()));
    kill(pid, Signal::SIGCONT).unwrap();
    account.wait().expect(0, &[]).prints(&["lost samples", "--period", "pool"]);
}

#[test]
#[ignore = "needs cc, perf events and two CPUs"]
fn the_manuals_reader_reads_the_page() {
    let binary = binary();
    let bench = Bench::new();
    let (lab, manual) = (&bench.lab, include_str!("../../docs/reference/formats.md"));
    lab.write("page.h", manual.split("```c").nth(1).unwrap().split("```").next().unwrap());
    lab.sh("mv it writer");
    lab.compile("page.c", "-I.");
    let script = format!(
        "./writer pool stream 2 0 & ./it; echo pid $!, flags 3; {binary} account --page page -- true; touch rest end; wait"
    );
    let ended = bench.start(&format!("--source timer --page page -- sh -c '{script}'")).wait();
    ended.expect(0, &["`pmbench account`", "page"]);
    let said = Vec::from_iter(
        ended.stdout.lines().filter(|line| line.starts_with('p') && line.contains("flags")),
    );
    assert_eq!(said[0], "pmbcount 1: flags 0, size 1, pool with 2 of 2 threads, time 1, bytes 0");
    assert_eq!(said[1], said[2]);
    assert!(!lab.path("page").exists());

    assert_eq!(lab.run("account --page page -- sh -c 'kill -9 $PPID'").code, None);
    assert!(lab.path("page").exists());
    lab.run("account --page page -- true").expect(0, &[]);
    lab.run("account --page page.h -- true").refuses();
    assert_mentions(&lab.read("page.h"), &["struct pm_page"]);
}

#[test]
#[ignore = "needs root, and kernel.perf_event_paranoid at 1 or 2"]
fn mistakes_and_missing_rights_come_with_their_remedy() {
    let Bench { lab, all, _turn, .. } = Bench::new();
    lab.run_without_root("account --time 1s").expect(2, &["root", "perf_event_paranoid=0"]);
    lab.run_without_root(&format!("account --pid {}", std::process::id())).expect(2, &["root"]);
    for arguments in [
        "--pin 1-0",
        "--period 10000",
        "--pid 4999999",
        "--watch nowhere/pool",
        "--page nowhere/page",
        "--source timer --pin 0 --max-bandwidth 1g",
        "-- ./nothing",
    ] {
        lab.run(&format!("account {arguments}")).refuses();
    }
    // The remedy lists the CPUs of this machine.
    lab.run("account --pin 1000 -- true").expect(2, &["1000", &all.to_string()]);
    lab.run("account -- false").expect(1, &[]).snapshot_errors();
    lab.run("account --watch typo -- true").expect(0, &[]).snapshot_about(&["typo"]);
    let account = lab.start("account -- sh -c 'touch up; exec sleep 1000'");
    wait_for("the command", || lab.path("up").exists().then_some(()));
    kill(Pid::from_raw(account.pid()), Signal::SIGTERM).unwrap();
    account.wait().expect(143, &[]);
}

#[test]
#[ignore = "needs cc, perf events and two CPUs"]
fn a_sweep_target_is_accounted_and_pinned() {
    let bench = Bench::new();
    let target = |name: &str, keys: &str| {
        format!("[[target]]\nname = '{name}'\nmemory = 'emulated-optane'\n{keys}\n")
    };
    let targets = [
        ("plain", ""),
        ("accounted", "account = true"),
        ("pinned", "pin_count = 1"),
        ("far", "pin = 1000"),
    ];
    bench.lab.configure(&String::from_iter(targets.map(|(name, keys)| target(name, keys))));
    // So slow that even an unoptimized copy waits for the model.
    let options = "--set workload.numjobs=6 --set workload.numa=remote --set workload.bs=16k --set workload.ramp_time=400ms --set workload.runtime=600ms";
    bench
        .lab
        .sweep(options)
        .expect(0, &["`pin`", "1000", "`pin_count`"])
        .prints(&["account/pinned"]);

    let [plain, accounted, pinned] =
        ["plain", "accounted", "pinned"].map(|name| bench.lab.run_on(name));
    assert_eq!(
        [&plain["account"], &accounted["pin"], &pinned["pin"]],
        ["", "", &bench.first.to_string()]
    );
    let counters = bench.lab.rows("out/counters.csv");
    let counted = |run: &str, name: &str| {
        number(
            counters.iter().find(|it| it["run"] == run && it["counter"] == name).unwrap(),
            "value",
        )
    };
    assert!(counted(&accounted["run"], "account/writing") > 0.3, "{counters:?}");
    assert!(counted(&pinned["run"], "account/pinned") > 0.3, "{counters:?}");

    for keys in ["pin = 0\npin_count = 1", "account = false\npin = 0", "pin = 'x'"] {
        bench.lab.configure(&target("it", keys));
        bench.lab.run("sweep test.toml --dry-run").refuses();
    }
    bench.lab.configure("[[target]]\nname = 'it'\ndirectory = 'data'\naccount = true");
    bench.lab.run("sweep test.toml --dry-run").refuses();
}

#[test]
#[ignore = "needs setup/guest"]
fn dax_mappings_are_found_by_themselves_in_a_guest() {
    let bench = Bench::new();
    let device = |path: &str, kind| Device { path: path.into(), kind, node: 0, bytes: 128 << 20 };
    let mut guest = Guest {
        accelerator: Accelerator::Tcg,
        devices: vec![device("/dev/pmem0", DeviceKind::Fsdax), device("/dev/pmem1", DeviceKind::Fsdax), device("/dev/dax0.0", DeviceKind::Devdax)],
        programs: vec![("pmbench".into(), binary().into()), ("writer".into(), bench.lab.path("it"))],
        script: r#"set -e; mkdir -p /dax /cached
            mkfs.ext4 -q -b 4096 /dev/pmem0; mount -o dax /dev/pmem0 /dax
            mkfs.ext4 -q -b 4096 /dev/pmem1; mount /dev/pmem1 /cached
            echo "{\"type\": \"real\", \"names\": [\"/dev/$(ls /sys/bus/dax/devices)\", \"/dev/$(basename $(realpath /sys/dev/block/$(grep ' /dax ' /proc/self/mountinfo | cut -d' ' -f3)))\"]}"
            pmbench account --json --all -- sh -c 'for file in /dax/f /cached/f /dev/dax0.0; do writer $file stream 1 1; done' 2>/dev/null"#
            .into(),
        ..Guest::new(Kernel::stock(None).unwrap())
    };
    guest.add_file_system("ext4");
    let mut output = String::new();
    let ended = guest.run(&mut |line: &str| Ok(writeln!(output, "{line}")?)).unwrap();
    assert!(matches!(ended.status, Ok(0)), "{:?}\n{output}\n{}", ended.status, ended.console);
    let mut devices =
        Vec::from_iter(total(&output, "processes").iter().map(|it| it["device"].clone()));
    devices.sort_by_key(Value::to_string);
    assert_eq!(Value::from(devices), lines(&output, "real")[0]["names"], "{output}");
}
