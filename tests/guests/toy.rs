//! Seeded faults in `tests/fixtures/toyfs`, a PM file system that is sound without them.

use pmbench_testing::crash::column;
use pmbench_testing::{Ended, Lab, assert_mentions, wait_for};

const WRITE: &str = ": >file\ncheckpoint write\nprintf '<b>two words' >>file\n";
const CREATE: &str = "checkpoint create\n: >x\n";

fn toy(parameters: &str, test: &str) -> Lab {
    let lab = Lab::new();
    lab.build_toy_file_system(parameters);
    lab.write("t.sh", test);
    lab
}

fn run(lab: &Lab, out: &str, options: &str) -> Ended {
    lab.run(&format!("crash fs toy.toml --test t.sh --jobs 1 --out {out} {options}"))
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn every_flush_and_fence_is_traced_and_makes_a_store_durable() {
    let ways = [("clwb", "sfence"), ("clflushopt", "mfence"), ("clflush", "none"), ("nt", "lock")];
    let steps = ways.map(|(flush, fence)| {
        let set = |name, value| format!("echo {value} >/sys/module/toyfs/parameters/{name}");
        format!(
            "{}; {}\ncheckpoint {flush}\nprintf {fence} >>file\n",
            set("flush", flush),
            set("fence", fence)
        )
    });
    let lab = toy(
        "",
        &format!(
            ": >file\n{}checkpoint read\ncat file\ncheckpoint unlink\nrm file\n",
            steps.concat()
        ),
    );
    run(&lab, "out", "--strategy exhaustive --set crash.trace_reads=true").expect(0, &[]);
    let findings = lab.findings("out");
    assert_eq!(column(&findings["operations"], "states"), ["2", "2", "2", "2", "1", "2"]);
    assert_eq!(column(&findings["operations"], "verdict"), ["atomic"; 6]);
    assert_eq!(findings["coverage"]["capped"], false);
    let expected: [&[&str]; 5] = [
        &["clwb       0x80", "sfence"],
        &["clflushopt 0x40", "mfence"],
        &["clflush    0x80"],
        &["nt-write   0x40 size 8 7366656e63656d66 |sfencemf|", "locked  in toy_fence"],
        &["read       0x0 size 8"],
    ];
    for (events, checkpoint) in expected.into_iter().zip(1..) {
        lab.run(&format!("crash trace out/tests/t/trace --checkpoint {checkpoint}")).prints(events);
    }
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest, and Chromium"]
fn a_missing_flush_is_found_placed_explained_and_replayed() {
    let lab = toy("bug=flush", WRITE);
    run(&lab, "out", "").expect(1, &[]).prints(&[
        "lost in toy_store_data [toyfs]",
        "not flushed",
        "crash replay out t.1.",
    ]);
    let findings = lab.findings("out");
    let (finding, operation) = (&findings["findings"][0], &findings["operations"][0]);
    assert_eq!(column(&findings["findings"], "rule"), ["multiple-final-states"]);
    assert!(finding["severity"] == "error" && finding["confirmed"] == true);
    assert!(operation["verdict"] == "multiple-final-states" && operation["final_states"] == 3);
    let line =
        lab.read("toyfs.c").lines().position(|line| line.contains("that bug=flush loses")).unwrap()
            + 1;
    let location = &finding["location"];
    assert!(location["function"] == "toy_store_data" && location["line"] == line, "{location}");
    assert!(location["file"].as_str().unwrap().ends_with("toyfs.c"));

    let replayed = lab.run("crash replay out t.1");
    replayed.expect(1, &[]).prints(&[
        "-/file holds \"<b>two words\"",
        "toy_write",
        "vfs_write",
        "entry_SYSCALL_64",
        "Reproduced",
    ]);
    let (lost, trace) = (&finding["lost"][0], "crash trace out/tests/t/trace");
    lab.run(&format!("{trace} --line {} --stacks", lost["address"]))
        .expect(0, &[])
        .prints(&["|<b>two w|", "ksys_write"]);
    lab.run(&format!("{trace} --at {}", finding["event"]))
        .expect(0, &[])
        .prints(&["1 cache line", "not flushed"]);
    lab.run(&format!("{trace} --heuristics --stacks"))
        .expect(0, &[])
        .prints(&["missing-flush", "toy_store_data"]);
    assert!(
        roxmltree::Document::parse(&lab.read("out/junit.xml"))
            .unwrap()
            .descendants()
            .any(|node| node.has_tag_name("failure"))
    );
    let inspection = "<script>document.title = `SEEN ${document.documentElement.scrollWidth <= innerWidth} \
        ${[...document.links].every(link => document.getElementById(link.hash.slice(1)))} \
        ${document.querySelector('.finding .old').textContent}`</script>";
    lab.write(
        "inspected.html",
        lab.read("out/report.html").replace("default-src 'none'", "img-src 'none'") + inspection,
    );
    assert_mentions(
        &lab.browse("inspected.html", 500),
        &["<title>SEEN true true -/file holds \"&lt;b&gt;two words\""],
    );

    run(&lab, "eadr", "--model eadr").expect(0, &[]);
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn a_missing_fence_is_not_atomic_and_warm_guests_see_what_clean_ones_do() {
    let lab = toy("bug=fence", ": >file\ncheckpoint write\nprintf x >>file\n");
    run(&lab, "warm", "").expect(1, &[]).prints(&[
        "t.1.not-atomic",
        "lost in toy_store_data",
        "not fenced",
    ]);
    run(&lab, "clean", "--set crash.clean_guests=true").expect(1, &[]);
    assert_eq!(lab.read("warm/tests/t/result.json"), lab.read("clean/tests/t/result.json"));
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn stores_in_and_after_interrupts_and_exceptions_have_their_true_stacks() {
    let lab = toy("", "checkpoint\necho 1 >/sys/module/toyfs/parameters/interrupt\n");
    run(&lab, "out", "").expect(0, &[]);
    let listing = lab.run("crash trace out/tests/t/trace --checkpoint 1 --stacks");
    listing.expect(0, &[]);

    // Of each store, the functions of its stack, the innermost first.
    let mut stacks: Vec<Vec<&str>> = Vec::new();
    for store in listing.stdout.split(" write ").skip(1) {
        let frames = store.lines().skip(1).take_while(|line| line.starts_with(&" ".repeat(12)));
        stacks.push(frames.filter_map(|frame| frame.trim().split(['+', ' ']).next()).collect());
    }
    let [before, within, after_interrupt, after_exception] = &stacks[..] else {
        panic!("{}", listing.stdout);
    };
    assert!(before.contains(&"vfs_write"), "{before:?}");
    assert_eq!(after_interrupt, before);
    assert_eq!(after_exception, before);
    assert_eq!(within.first(), Some(&"toy_in_interrupt"));
    assert_eq!(within.last(), Some(&"sysvec_irq_work"));
    assert!(within.contains(&"irq_work_run"), "{within:?}");
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn a_recovery_that_panics_hangs_or_complains_is_a_verdict() {
    for (bug, verdict, message) in [
        ("oops", "recovery-crash", "kernel BUG at"),
        ("hang", "recovery-crash", "no answer within 8"),
        ("log", "extraction-error", "toyfs: a half-made file"),
    ] {
        let lab = toy(&format!("bug={bug}"), CREATE);
        run(&lab, "out", "--set crash.timeout=8s").expect(1, &[]).prints(&[message]);
        let findings = lab.findings("out");
        assert_eq!(column(&findings["operations"], "verdict"), [verdict]);
        assert_eq!(column(&findings["findings"], "rule"), [verdict]);
        if bug == "log" {
            run(&lab, "ignored", "--set fs.ignore_log=half-made").expect(0, &[]);
        }
    }
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn a_driver_that_remembers_earlier_images_is_exposed_by_the_clean_guest() {
    let lab = toy("bug=memory", CREATE);
    run(&lab, "out", "").expect(1, &[]);
    assert_eq!(column(&lab.findings("out")["findings"], "rule"), ["unrepeatable"]);
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn a_test_that_panics_the_guest_fails_and_the_next_one_runs() {
    let lab = toy("", "checkpoint\necho c >/proc/sysrq-trigger\n");
    lab.write("next.sh", CREATE);
    run(&lab, "out", "--test next.sh").expect(1, &[]).prints(&["Kernel panic"]);
    assert_eq!(column(&lab.findings("out")["tests"], "status"), ["failed", "checked"]);
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn a_guest_that_is_terminated_from_outside_gives_no_result() {
    let lab = toy("", "checkpoint\nsleep 900\n");
    let running = lab.start("crash fs toy.toml --test t.sh --jobs 1 --out out");
    wait_for("the test to begin", || lab.path("out/tests/t").exists().then_some(()));
    lab.sh(&format!("pkill -TERM -P {} qemu", running.pid()));
    running.wait().expect(2, &["QEMU", "signal 15"]);
    assert!(!lab.path("out/tests/t/result.json").exists());
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn a_time_out_that_a_clean_guest_disproves_is_no_error() {
    let lab = toy("bug=stall", CREATE);
    run(&lab, "out", "--set crash.timeout=5s").expect(0, &[]).prints(&["probably stalled"]);
    assert_eq!(column(&lab.findings("out")["operations"], "verdict"), ["atomic"]);
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn a_fault_that_takes_a_crash_within_the_recovery_is_found_in_a_renamed_module() {
    let lab = toy("bug=recovery", WRITE);
    lab.sh("mv toyfs.ko other-name.ko && sed -i s/toyfs.ko/other-name.ko/ toy.toml");
    run(&lab, "one", "--set crash.crashes=1").expect(0, &[]);
    run(&lab, "out", "")
        .expect(1, &[])
        .prints(&["a second crash, within the recovery", "toyfs.c:"]);
    let findings = lab.findings("out");
    assert_eq!(column(&findings["findings"], "id"), ["t.1.crash-2.not-atomic"]);
    assert_eq!(findings["findings"][0]["later_crash"]["number"], 2);
    lab.run("crash replay out t.1").expect(1, &[]).prints(&["Reproduced", "toy_rewrite"]);
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn the_fuzzer_finds_minimizes_and_saves_a_fault_that_takes_three_writes() {
    let lab = toy("bug=third", "");
    let fuzz = "crash fs toy.toml --fuzz --out out";
    let ended = lab.run(&format!("{fuzz} --time 5min --until-error"));
    ended.expect(1, &[]).prints(&[
        "fuzz-1.4.multiple-final-states",
        "support them: direct-write",
        "found/",
    ]);
    let saved = lab.read("out/found/fuzz-1.jlang");
    let commands =
        saved.lines().skip_while(|line| *line != "# run").filter_map(|line| line.split(' ').next());
    let changes =
        Vec::from_iter(commands.filter(|command| !["#", "close", "checkpoint"].contains(command)));
    assert_eq!(changes, ["open", "write", "write", "write"], "{saved}");
    lab.run("crash replay out fuzz-1").expect(1, &[]).prints(&["Reproduced"]);
    lab.assert_report_keeps_findings().prints(&["the fuzzer kept"]);
    assert!(lab.covered("blocks") > 0 && lab.covered("pm_paths") > 0);
    assert!(lab.path("out/figures/coverage.svg").exists());

    let runs = lab.covered("runs");
    lab.run(&format!("{fuzz} --time 1s --resume")).expect(1, &[]).prints(&["fuzz-1"]);
    assert!(lab.covered("runs") >= runs);
    lab.run("crash fs toy.toml --out out --resume").expect(2, &["--fuzz"]);
    lab.run("crash fs toy.toml --test out/found --out again").expect(1, &[]);
    lab.sh("sed -i s/bug=third// toy.toml");
    lab.run("crash fs toy.toml --test out/found --out mended").expect(0, &[]);
}
