//! `crash check`: its outputs, its suppressions, and the runs that must never pass.

use nix::sys::signal::Signal;
use serde_json::Value;

use pmbench_testing::programs::{marked, place};
use pmbench_testing::{Lab, ROOT, assert_mentions, binary, wait_for};

fn has_ended(pid: &str) -> bool {
    procfs::process::Process::new(pid.parse().unwrap())
        .and_then(|it| it.stat())
        .map_or(true, |stat| stat.state == 'Z')
}

#[test]
fn without_root_it_passes_input_and_output_through() {
    let binary = binary();
    // Another user may not read the checkout, and so needs a copy of the source.
    let lab = Lab::new();
    lab.sh(&format!("cp '{ROOT}/tests/fixtures/programs/habits.c' '{ROOT}/tests/fixtures/programs/pm.h' . && chmod a+r habits.c pm.h && cc -g -O2 -pthread -I'{ROOT}/crash/annotate' habits.c -o it"));
    lab.run_without_root("crash check --pm pool -- ./it pool plain")
        .expect(1, &["results/it-", "pm[0] = 1;"]);
    let command = "crash check --out out --pm pool -- sh -c './it pool echo | tr a b'";
    let output = lab.sh(&format!(
        "printf 'a\\0\\n' | '{binary}' {command} 2>log | od -An -c -N4; grep -c missing-flush log"
    ));
    assert_eq!(Vec::from_iter(output.split_whitespace()), ["b", "\\0", "\\n", "e", "1"]);
}

#[test]
#[ignore = "needs Chromium"]
fn a_finding_is_in_each_format_and_users_text_stays_text() {
    let lab = Lab::new();
    let source = "a <b>&[1].c";
    lab.write(source, "#include \"pm.h\"\nint main(int count, char **words) {\n  volatile char *pm = map_pool(words[1]);\n  for (int at = 0; at < count + 2; at++)\n    pm[64 * at] = 1; /* </pre><script>document.title=1</script> */\n}\n");
    lab.run("init header").expect(0, &[]);
    lab.sh(&format!("cc -g -I. -I'{}' '{source}' -o it", pmbench_testing::programs::PROGRAMS));
    lab.check("", "").expect(1, &[]).snapshot_about(&["missing-flush"]);
    let finding = lab.finding("missing-flush");
    assert_eq!(
        finding["location"],
        serde_json::json!({"file": source, "line": 5, "function": "main", "module": null})
    );
    assert_eq!((lab.found(None).len(), lab.covered("images"), lab.covered("stores")), (1, 0, 4));
    let sarif: Value = serde_json::from_str(&lab.read("out/findings.sarif")).unwrap();
    let result = &sarif["runs"][0]["results"][0];
    assert_eq!(
        [&sarif["version"], &result["ruleId"], &result["level"]],
        ["2.1.0", "missing-flush", "error"]
    );
    assert_eq!(
        result["locations"][0]["physicalLocation"]["artifactLocation"]["uri"],
        "a%20%3Cb%3E%26%5B1%5D.c"
    );
    let junit = lab.read("out/junit.xml");
    assert_eq!(
        roxmltree::Document::parse(&junit).unwrap().root_element().attribute("failures"),
        Some("1")
    );
    assert_mentions(
        &lab.browse("out/report.html", 400),
        &["&lt;/pre&gt;&lt;script&gt;", "<title>it"],
    );
    let before = lab.tree("out");
    lab.sh("rm out/findings.* out/report.html");
    lab.run("report out").expect(0, &[]).snapshot();
    assert!(before == lab.tree("out"));
    lab.run("crash replay out missing").refuses();
}

#[test]
fn a_suppression_sets_a_finding_aside_but_never_a_failure() {
    let (lab, line) = (Lab::with_program("habits.c", ""), marked("habits.c", "unflushed"));
    lab.write(
        "known",
        format!("# accepted\r\nmissing-flush {line}  # a counter\r\noverwrite *\r\n"),
    );
    lab.check("--suppress known", "plain")
        .expect(0, &[])
        .snapshot_about(&["suppressions", "known:3"]);
    assert_eq!(place(&lab.findings("out")["suppressed"][0]), line);
    lab.write("all", "* *\n");
    lab.check("--suppress all", "crash").expect(1, &["SIGSEGV"]);
    for text in ["missing-flsh x", "missing-flush"] {
        lab.write("bad", format!("\n{text}\n"));
        lab.check("--suppress bad", "plain").refuses();
        assert!(!lab.path("pool").exists());
    }
}

#[test]
fn a_run_that_fails_or_is_not_seen_never_passes() {
    let lab = Lab::with_program("habits.c", "");
    for (options, habit, status) in [
        ("", "crash", 1),
        ("", "", 1),
        ("", "killed-child", 1),
        ("--timeout 1s", "hang", 1),
        ("", "untraceable", 2),
    ] {
        lab.check(options, habit).expect(status, &[]).snapshot_about(&["test-failed"]);
        assert_eq!(lab.found(None).len(), 1);
        assert_eq!(lab.finding("test-failed")["severity"], "error");
    }
    let check = |command: &str| lab.run(&format!("crash check --pm pool -- {command}"));
    check("true").refuses();
    check("./it other plain").refuses();
    check("./nothing").refuses();
    lab.sh("cp it dynamic");
    lab.compile("habits.c", "-static -DPMBENCH_DISABLE");
    check("./it pool plain").refuses();
    check("sh -c './it pool plain'").refuses();
    check("sh -c './dynamic pool count; ./it pool plain'").expect(1, &["untraced-program"]);
}

#[test]
fn no_program_outlives_an_interrupt_or_a_kill() {
    let lab = Lab::with_program("habits.c", "");
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let running = lab.start("crash check --pm pool -- setsid ./it pool hang");
        let pid = wait_for("the hang", || {
            Some(running.stderr().strip_prefix("hanging ")?.strip_suffix('\n')?.to_owned())
        });
        let ended = running.signal(signal);
        if signal == Signal::SIGINT {
            ended.expect(130, &[]).snapshot_about(&["interrupted"]);
        }
        wait_for("the program to end", || has_ended(&pid).then_some(()));
    }
}
