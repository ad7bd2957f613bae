//! `crash app`: verdicts, operations, crashes within a recovery, and replays.

use pmbench_testing::ROOT;
use pmbench_testing::crash::column;
use pmbench_testing::programs::{marked, place};
use pmbench_testing::{Lab, shell};

fn store() -> Lab {
    Lab::with_program("store.c", "")
}

fn at(rule: &str, marker: &str) -> String {
    format!("{rule} {}", marked("store.c", marker))
}

#[test]
fn each_command_is_an_operation_and_the_users_files_stay_as_they_are() {
    let lab = store();
    lab.sh("mkdir 'a folder'; mv it 'a folder'; echo mine > 'a folder/pool'");
    let count = "'./it \"{pool}\" count'";
    lab.write("a folder/t.toml", format!("setup = {count}\nrun = [{count}, './it {{pool}} set', {count}, 'true']\nrecover = 'echo {{pool}}; ./it {{pool}} print'\n[fuzz]\ncommand = 'x {{pool}}'\nseeds = ['y']"));
    lab.run_without_root("crash app 'a folder/t.toml' --out out").expect(0, &[]).snapshot();
    let operations = &lab.findings("out")["operations"];
    assert_eq!(
        (column(operations, "checkpoint"), column(operations, "states")),
        (
            ["1", "2", "3", "4"].map(String::from).into(),
            ["2", "2", "2", "1"].map(String::from).into()
        )
    );
    assert_eq!(lab.verdicts(), ["atomic"; 4]);
    assert_eq!(
        (lab.read("a folder/pool"), lab.list("a folder").len(), lab.list("tmp").len()),
        ("mine\n".into(), 3, 0)
    );
    lab.run("crash images out/tests/t/trace --checkpoint 2 --out images").expect(0, &[]).snapshot();
    assert_eq!(lab.sh("'a folder/it' images/000002.img print"), "42 2");
}

#[test]
fn a_missing_flush_is_placed_shows_its_damage_and_is_replayed() {
    let lab = store();
    lab.app("set-badly", "print", "").expect(1, &[]).snapshot();
    assert_eq!(
        lab.errors(),
        ["cross-failure-race", "multiple-final-states", "not-robust"].map(|rule| at(rule, "value"))
    );
    let finding = lab.finding("not-robust");
    assert_eq!(
        [&finding["related"][0], &finding["related"][1]].map(place),
        ["flag", "print"].map(|it| marked("store.c", it))
    );
    lab.run("crash replay out not-robust --out image").expect(1, &[]).snapshot();
    assert_eq!(
        lab.sh("./it image/crash.img print; od -An -td8 -j64 -N8 image/crash.img | tr -d ' '"),
        "0 0\n1"
    );
    lab.sh("printf '#!/bin/sh\\necho mended' >it");
    lab.run("crash replay out not-robust").expect(0, &[]).snapshot();

    lab.compile("store.c", "");
    lab.write("known", "* set\n");
    lab.app("set-badly", "print", "suppress = 'known'").expect(0, &[]).snapshot();
    lab.app("set-badly", "print", "crash.model = 'eadr'").expect(0, &[]);
}

#[test]
fn a_recovery_that_fails_crashes_or_hangs_is_a_verdict() {
    let lab = store();
    for (recover, verdict) in [
        ("or-fail", "extraction-error"),
        ("or-crash", "recovery-crash"),
        ("or-hang", "recovery-crash"),
    ] {
        lab.app("set-badly", recover, "crash.timeout = '2s'")
            .expect(1, &[])
            .snapshot_about(&[&format!("error: {verdict}")]);
        assert_eq!(
            (lab.verdicts(), place(&lab.finding(verdict))),
            (vec![verdict.into()], marked("store.c", "value"))
        );
    }
}

#[test]
fn a_recovery_that_reads_without_a_mapping_still_gets_every_image() {
    let lab = store();
    lab.app("set-badly", "print-read", "").expect(1, &[]);
    assert_eq!(lab.verdicts(), ["multiple-final-states"]);
    lab.app_with("run = './it {pool} count set'\nrecover = 'od -An -td8 -N8 {pool}; od -An -td8 -j256 -N8 {pool}'")
        .expect(1, &[]).snapshot_about(&["traced"]);
    assert_eq!(lab.verdicts(), ["not-atomic"]);
}

#[test]
fn a_crash_within_the_recovery_is_found() {
    let lab = store();
    lab.app("set", "move", "crash.crashes = 3").expect(0, &[]).snapshot();
    lab.app("set", "move-badly", "crash.crashes = 1").expect(0, &[]);
    lab.app("set", "move-badly", "").expect(1, &[]).snapshot();
    assert_eq!(
        (lab.errors(), lab.verdicts()),
        (
            vec![at("cross-failure-race", "too-late"), at("not-atomic", "too-early")],
            vec!["not-atomic".into()]
        )
    );
    lab.run("crash replay out not-atomic").expect(1, &[]).snapshot_about(&["Reproduced"]);
}

#[test]
fn annotations_cut_skip_and_vouch() {
    let lab = store();
    for (run, status, operations) in [
        ("count count", 1, 1),
        ("checkpoint count checkpoint checkpoint count checkpoint", 0, 2),
        ("count count begin count end count begin set end count", 0, 2),
        ("count skip count count", 1, 1),
        ("skip count count", 0, 1),
    ] {
        lab.app(run, "print", "").expect(status, &[]);
        assert_eq!(lab.verdicts().len(), operations, "{run}");
    }
    lab.app("checksum", "print-checksum", "").expect(1, &[]).snapshot();
    lab.app("checksum", "print-annotated", "").expect(0, &[]);
    assert_eq!(lab.sh("./it plain checkpoint begin checksum end skip print-annotated"), "7");
}

#[test]
fn a_test_that_cannot_be_judged_never_passes() {
    let lab = store();
    let recover = "recover = './it {pool} print'";
    for test in [
        format!("run = 'echo {{pool}}'\n{recover}"),
        format!("run = './it {{pool}} print'\n{recover}"),
        format!("setup = 'echo no >&2; false'\nrun = './it {{pool}} set'\n{recover}"),
        format!("run = './it pool set'\n{recover}"),
        "run = './it {pool} set'".into(),
        format!("run = []\n{recover}"),
        format!("runs = 'x'\n{recover}"),
        format!("run = '{{pool}}'\n{recover}\ncrashes = 2"),
    ] {
        lab.app_with(&test).refuses();
    }
    // These quote the shell, or a process number.
    for (test, names) in [
        (format!("run = './nothing {{pool}}'\n{recover}"), ["./nothing", "not found"]),
        (
            "run = './it {pool} set'\nrecover = './nothing {pool}'".into(),
            ["`recover`", "not found"],
        ),
        ("run = './it {pool} set'\nrecover = 'echo $$ {pool}'".into(), ["`recover`", "states"]),
    ] {
        lab.app_with(&test).expect(2, &names);
    }
    for test in [
        format!("run = './it {{pool}} set; exit 4'\n{recover}"),
        format!("run = 'sleep 60; : {{pool}}'\n{recover}\ncrash.timeout = '1s'"),
    ] {
        lab.app_with(&test).expect(1, &[]).snapshot_about(&["test-failed", "checked"]);
    }
    lab.app_with(&format!(
        "run = ['./it {{pool}} set', 'printf x | dd of={{pool}} seek=9 conv=notrunc']\n{recover}"
    ))
    .expect(0, &[])
    .snapshot_about(&["untraced-change"]);
    lab.sh("cp it dynamic");
    lab.compile("store.c", "-static -DPMBENCH_DISABLE");
    lab.app_with("run = ['./dynamic {pool} count', './it {pool} set-badly']\nrecover = './dynamic {pool} print'").refuses();
}

#[test]
fn the_example_plans_and_the_doctor_tries_the_tracer() {
    let lab = Lab::new();
    lab.run("init program").expect(0, &[]);
    let examined = lab.run("doctor program.toml");
    examined.expect(0, &[]).snapshot_about(&["program:"]);
    let tracer = examined.stdout.lines().find(|line| line.starts_with("crash check")).unwrap();
    assert!(tracer.contains(" yes "), "{tracer}");
}

#[test]
fn program_results_of_format_1_open_whole() {
    let lab = store();
    shell(&format!(
        "cp -r '{ROOT}/tests/fixtures/program-format-1' '{}'",
        lab.path("out").display()
    ));
    lab.assert_report_keeps_findings().snapshot();
    lab.run("crash trace out/tests/test/trace").expect(0, &[]).snapshot();
    lab.run("crash replay out not-robust").expect(1, &[]).snapshot();
    lab.write("out/program.json", "{\"format\": 2}");
    lab.run("report out").refuses();
}
