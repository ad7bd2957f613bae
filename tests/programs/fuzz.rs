//! `pmbench crash fuzz`. A time is only a limit here; benches/fuzz.rs says how long things take.

use nix::sys::signal::Signal;
use serde_json::Value;

use pmbench_testing::programs::{PROGRAMS, marked};
use pmbench_testing::{Ended, Lab, assert_mentions, wait_for};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/corpus-format-1");

fn slots(fault: &str) -> Lab {
    let lab = Lab::with_program("slots.c", "");
    let command = "./it {pool} $(cat fault)";
    lab.write("fault", fault);
    lab.write("test.toml", format!("recover = 'echo p | {command}'\n[fuzz]\ncommand = '{command}'\nseeds = [\"i 1\\ni 2\\nr 1\\n\"]\n"));
    lab
}

fn fuzz(lab: &Lab, options: &str) -> Ended {
    lab.run(&format!("crash fuzz test.toml --out out {options}"))
}

fn steps(finding: &Value) -> Vec<(String, bool)> {
    assert_eq!(finding["case"]["is_minimal"], true, "{finding}");
    let steps = finding["case"]["steps"].as_array().unwrap().iter();
    steps.map(|step| (step["input"].as_str().unwrap().into(), !step["crash"].is_null())).collect()
}

fn replay(lab: &Lab, finding: &Value) -> Ended {
    lab.run(&format!("crash replay out {}", finding["id"].as_str().unwrap()))
}

#[test]
fn a_fault_that_takes_a_crash_image_is_found_only_with_images() {
    let lab = slots("repair");
    fuzz(&lab, "--time 100s --until-error").expect(1, &[]).prints(&["crash"]);
    assert_eq!(lab.errors(), [format!("missing-flush {}", marked("slots.c", "after-crash"))]);
    let finding = lab.finding("missing-flush");
    assert!(steps(&finding).iter().any(|(_, is_crashed)| *is_crashed), "{finding}");
    assert!(steps(&finding).last().unwrap().0.lines().count() <= 2, "{finding}");

    let id = finding["id"].as_str().unwrap();
    lab.run(&format!("crash replay out {id} --out files")).expect(1, &[]).prints(&["Reproduced"]);
    lab.run("crash check --out checked --pm files/start.img -- sh -c './it files/start.img repair < files/input'").expect(1, &[id]);
    lab.write("fault", "");
    replay(&lab, &finding).expect(0, &[]).snapshot_about(&["reproduced"]);

    lab.write("fault", "repair");
    lab.sh("rm -r out");
    fuzz(&lab, "--time 3s --set fuzz.images=false").expect(0, &[]);
    assert_eq!(lab.covered("corpus_images"), 1);
}

#[test]
fn the_tester_and_a_dying_program_give_minimal_findings() {
    for (fault, rule, inserts) in [("order", "extraction-error", 9), ("abort", "program-crash", 13)]
    {
        let lab = slots(fault);
        fuzz(&lab, "--time 100s --until-error --set fuzz.images=false").expect(1, &[]);
        let finding = lab.finding(rule);
        let [(input, false)] = &steps(&finding)[..] else { panic!("{finding}") };
        assert_eq!(input.lines().count(), inserts, "{input:?}");
        assert!(lab.list("out/inputs").iter().any(|name| name.starts_with(rule)));
        replay(&lab, &finding).expect(1, &[]).prints(&["Reproduced"]);
        lab.write("known", format!("{rule} *\n"));
        fuzz(&lab, "--time 100ms --resume --suppress known").prints(&["suppressions"]);
    }
}

#[test]
#[ignore = "needs Chromium"]
fn a_sound_program_is_clean_and_each_case_replays_after_a_kill() {
    let lab = slots("");
    let running = lab.start("crash fuzz test.toml --time 100s --out out");
    let journal =
        || std::fs::read_to_string(lab.path("out/corpus/journal.jsonl")).unwrap_or_default();
    wait_for("cases", || {
        (journal().matches("{\"case\":{").count() > 12 && journal().contains("tested"))
            .then_some(())
    });
    fuzz(&lab, "--time 1s --resume").refuses();
    assert_eq!(running.signal(Signal::SIGKILL).code, None);
    let before = journal();

    fuzz(&lab, "--time 2s --resume --set fuzz.promise=atomic").expect(0, &[]).prints(&["PM paths"]);
    assert!(journal().starts_with(&before[..before.rfind('\n').unwrap()]));
    assert!(
        lab.covered("corpus_crash_images") > 10
            && lab.covered("images") > 0
            && lab.covered("unstable_cases") == 0
    );
    for case in (0..lab.covered("cases")).step_by(2) {
        lab.run(&format!("crash replay out case-{case}")).expect(0, &[]).prints(&["same image"]);
    }
    let curve = lab.rows("out/figures/coverage.csv");
    let column = |name| Vec::from_iter(curve.iter().map(|row| pmbench_testing::number(row, name)));
    assert!(column("time_s").is_sorted() && column("pm_paths").is_sorted(), "{curve:?}");
    assert_eq!(column("pm_paths").last(), Some(&(lab.covered("pm_paths") as f64)));
    assert_mentions(&lab.browse("out/report.html", 900), &["test", "PM paths"]);

    let running = lab.start("crash fuzz test.toml --time 100s --out out --resume");
    wait_for("the status", || running.stderr().contains("PM paths").then_some(()));
    running.signal(Signal::SIGINT).expect(130, &[]);
    assert_eq!(lab.errors(), [""; 0]);
    lab.compile("slots.c", "-O1");
    fuzz(&lab, "--time 1s --resume").refuses();
}

#[test]
fn the_corpus_keeps_to_its_budget() {
    let lab = slots("");
    let running = lab.start("crash fuzz test.toml --time 100s --out out --disk 16KiB");
    wait_for("the corpus", || lab.path("out/corpus/deltas").exists().then_some(()));
    let bytes = || lab.tree("out/corpus").values().map(Vec::len).sum::<usize>();
    wait_for("a full corpus", || (bytes() > 20 << 10).then_some(()));
    let deltas = lab.tree("out/corpus")["deltas"].len();
    std::thread::sleep(std::time::Duration::from_secs(1));
    running.signal(Signal::SIGINT).expect(130, &[]).prints(&["`--disk`"]);
    assert!(deltas < 16 << 10 && lab.tree("out/corpus")["deltas"].len() == deltas);
}

#[test]
#[ignore = "needs libpmemobj-dev"]
fn faults_in_the_b_trees_rotation_and_merge_are_reached() {
    let lab = Lab::new();
    lab.sh(&format!("'{PROGRAMS}/build-mapcli' -o it -include '{PROGRAMS}/removable.h'"));
    for (line, function) in [(312, "btree_map_rotate_right"), (373, "btree_map_merge")] {
        let command = format!("REMOVE=btree_map.c:{line} ./it btree {{pool}}");
        let seeds = r#"["i 1\ni 2\ni 3\nr 2\nr 1\n"]"#;
        lab.write("test.toml", format!("setup = '{command}'\nrecover = 'echo p | {command}'\n[fuzz]\ncommand = '{command}'\nseeds = {seeds}\n"));
        lab.sh("rm -rf out");
        fuzz(&lab, "--time 100s --until-error --set fuzz.tester_share=0").expect(1, &[]);
        assert_eq!(lab.finding("unlogged-store")["location"]["function"], function);
        assert_eq!(lab.covered("unstable_cases"), 0);
    }

    // Inserts and rotations both add a node twice, at one site.
    let lines = |verb| String::from_iter((1..=40).map(|key| format!("{verb} {key}\n")));
    lab.write("seed", lines('i') + &lines('r'));
    lab.write("test.toml", "recover = 'echo p | ./it btree {pool}'\nsetup = './it btree {pool}'\n[fuzz]\ncommand = './it btree {pool}'\nseed_files = ['seed']");
    lab.sh("rm -r out");
    fuzz(&lab, "--time 100ms --set fuzz.tester_share=0").expect(0, &[]);
    let shown = lab.run("crash replay out case-0").stdout;
    assert_eq!(shown.matches("added in btree_map_insert_item").count(), 1, "{shown}");
}

#[test]
fn what_cannot_be_fuzzed_is_an_error_and_leaves_nothing() {
    let lab = slots("");
    for options in [
        "--set 'fuzz.command=./it pool'",
        "--set 'fuzz.command=true {pool}'",
        "--set 'fuzz.command=sleep 9 # {pool}' --set fuzz.timeout=100ms",
        "--set 'recover=false {pool}'",
        "--set fuzz.seed_files=missing",
        "--set fuzz.sedes=1",
    ] {
        fuzz(&lab, &format!("--time 1s {options}")).refuses();
        assert!(!lab.path("out").exists(), "{options}");
    }
    // These quote the shell, or a process number.
    for (options, names) in [
        ("--set 'fuzz.command=./nothing {pool}'", ["./nothing", "seed 1"]),
        ("--set 'recover=echo $$ {pool}'", ["`recover`", "states"]),
    ] {
        fuzz(&lab, &format!("--time 1s {options}")).expect(2, &names);
        assert!(!lab.path("out").exists());
    }
    lab.run("crash fuzz test.toml --time 1s --resume").refuses();
    lab.write("test.toml", "run = 'true {pool}'\nrecover = 'true {pool}'");
    fuzz(&lab, "--time 1s").refuses();
}

#[test]
fn a_corpus_of_format_1_opens() {
    let lab = slots("repair");
    lab.sh(&format!("cp -r '{FIXTURE}' out"));
    lab.run("report out").expect(0, &[]).snapshot();
    assert!(lab.path("out/figures/coverage.pdf").exists());
    replay(&lab, &lab.finding("missing-flush")).prints(&["eproduced"]);
    for case in 0..lab.covered("cases") {
        lab.run(&format!("crash replay out case-{case}")).prints(&["Inputs", "image"]);
    }
    lab.run("crash replay out case-9999").refuses();
}

fn gates(arguments: &str) -> Lab {
    let lab = Lab::with_program("gates.c", "");
    lab.write("test.toml", format!("recover = './it {{pool}}'\n[fuzz]\ncommand = './it {{pool}} {arguments}'\nseeds = [\"set 1\\n\"]\n"));
    lab
}

#[test]
fn a_fault_behind_a_magic_word_and_number_is_reached() {
    let lab = gates("");
    fuzz(&lab, "--time 200s --until-error").expect(1, &[]);
    assert_eq!(lab.errors(), [format!("missing-flush {}", marked("gates.c", "behind-gates"))]);
    assert!(lab.covered("blocks") > 5);
}

#[test]
fn waits_and_random_bytes_are_as_they_are_natively() {
    let lab = gates("patient");
    lab.sh("./it pool patient </dev/null");
    fuzz(&lab, "--time 2s").expect(0, &[]);
    assert_eq!((lab.covered("failed_runs"), lab.covered("unstable_cases")), (0, 0));
}
