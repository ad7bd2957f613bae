//! `[stand_in]`, and the configs of the dissertation on a machine without PM.

use std::collections::BTreeSet;

use pmbench_testing::disk::Disk;
use pmbench_testing::{Lab, assert_mentions};

const CONFIG: &str = "\
[[target]]
name = 'pm'
devdax = 'absent/dax0.0'
[[target]]
name = 'dram'
memory = 'dram'
[report]
labels.pm = 'PM'
figures = 'pareto'
[stand_in]
workload.bs = '8k'
report = { labels.model = 'Model', figures = 'efficiency' }
[[stand_in.target]]
name = 'model'
memory = 'emulated-optane'
";

/// The devices are renamed, so that the test is the same on a machine with PM.
fn lab_with_built_in(name: &str) -> Lab {
    let (lab, file) = (Lab::new(), format!("{name}.toml"));
    lab.run(&format!("init {name}")).expect(0, &[]);
    lab.write(&file, lab.read(&file).replace("\"/dev/", "\"absent/"));
    lab
}

fn targets(lab: &Lab) -> BTreeSet<String> {
    lab.runs().iter().map(|run| run["target"].clone()).collect()
}

#[test]
fn without_pm_the_thesis_config_says_what_is_missing_and_runs_each_strategy_on_the_model() {
    let lab = lab_with_built_in("nova");
    let short = "--set workload.runtime=200ms --set workload.ramp_time=0 --set sweep.idle=0";
    let few = "--set workload.numjobs=1,8 --set sweep.repetitions=1";
    let ended = lab.run_without_root(&format!("sweep nova.toml {short} {few}"));
    ended.expect(0, &[]).snapshot_about(&["absent/", "cannot run", "instead", "need root"]);
    assert!(ended.stderr.starts_with("The config nova cannot run"), "{}", ended.stderr);
    let ending = Vec::from_iter(ended.stdout.lines().rev().take(5));
    assert!(ending[4] == "Verdict" && ending[2].starts_with("On optane (emulated"), "{ending:?}");

    let [folder] = &lab.list("results")[..] else { panic!("not one result folder") };
    assert!(folder.starts_with("nova-stand-in-2"), "{folder}");
    let runs = lab.rows(&format!("results/{folder}/runs.csv"));
    assert!(runs.iter().all(|run| [&run["status"], &run["emulated"]] == ["ok", "true"]));
    let points = BTreeSet::from_iter(
        runs.iter().map(|run| ["strategy", "limit", "numa", "numjobs"].map(|column| &run[column])),
    );
    assert_eq!(points.len(), 6 * 2 * 2);
    let figure = lab.read(&format!("results/{folder}/figures/efficiency.svg"));
    assert_mentions(&figure, &["stand-in", "emulated", "local", "remote", "optane/adaptive"]);
    assert_mentions(&lab.read(&format!("results/{folder}/report.html")), &["absent/pmem0"]);
}

#[test]
fn each_config_of_the_thesis_plans_what_its_comment_says() {
    for (name, status, topic) in [
        ("nova", 0, "nova-stand-in"),
        ("overload", 0, "overload-stand-in"),
        ("pm-and-nvme", 2, "absent/"),
        ("cross-media", 2, "absent/"),
    ] {
        let lab = lab_with_built_in(name);
        let plan = lab.run(&format!("sweep {name}.toml --dry-run"));
        plan.expect(status, &[]).snapshot_about(&[topic]);
        lab.run(&format!("doctor {name}.toml")).expect(status, &[]).prints(&[topic]);
        assert!(!lab.path("results").exists());
    }
}

#[test]
fn it_stays_out_where_real_runs_are_asked_for_or_it_cannot_serve() {
    let lab = Lab::with(CONFIG);
    lab.sweep("--strict").expect(2, &["--strict", "skipped pm"]);
    assert!(!lab.path("out").exists());
    for options in ["--shard 1/1", "--set stand_in.enabled=false", "--set workload.rw=read"] {
        let plan = lab.sweep(&format!("--dry-run {options}"));
        plan.expect(0, &[]).prints(&["test", "target dram", "skipped pm"]);
        assert!(!plan.stdout.contains("target model"), "{options}");
    }
    lab.sweep("--dry-run --set workload.rw=read").expect(0, &[]).snapshot_about(&["stand-in"]);
    // As with a command that is copied from the machine with the PM.
    lab.sweep("--dry-run --format-device absent/dax0.0").expect(0, &[]).prints(&["target model"]);
}

#[test]
fn a_setting_goes_on_top_of_its_keys_and_may_name_the_real_targets() {
    let lab = Lab::with(CONFIG);
    let cells = |options: &str| {
        lab.sh("rm -rf out");
        lab.sweep(options).expect(0, &[]);
        ["target", "bs_bytes", "engine"].map(|column| lab.runs()[0][column].clone())
    };
    let for_real_targets = "--set target.pm.engine=clwb --set report.labels.dram=DRAM";
    assert_eq!(cells(for_real_targets), ["model", "8192", "nt"]);
    assert_eq!(cells("--set workload.bs=1k --set name=mine"), ["model", "1024", "nt"]);
    assert_eq!(lab.manifest()["name"], "mine-stand-in");
    let own = "--set stand_in.workload.bs=2k --set stand_in.target.model.engine=ring";
    assert_eq!(cells(&format!("{own} --set workload.bs=1k")), ["model", "2048", "ring"]);
}

#[test]
fn its_folder_is_resumed_extended_and_drawn_as_a_stand_in_and_never_mixed_with_real_runs() {
    let lab = Lab::with(CONFIG);
    lab.sweep("").expect(0, &[]).prints(&["Model", "efficiency.png"]);
    assert_eq!(lab.manifest()["stands_in_for"]["name"], "test");
    let more = "--resume --set workload.numjobs=1,2";
    lab.sweep(more).expect(2, &["--extend"]);
    lab.sweep(&format!("{more} --extend")).expect(0, &["[2/2]"]);
    lab.sweep(&format!("{more} --strict")).refuses();
    assert!(lab.runs().len() == 2 && targets(&lab) == ["model".into()].into());

    lab.write("test.toml", lab.read("test.toml").replace("'Model'", "'Relabelled'"));
    lab.run("report out").expect(0, &[]).prints(&["Model"]);
    lab.run("report out --config test.toml").expect(0, &[]).prints(&["Relabelled"]);
    lab.run("compare out --config test.toml").expect(0, &[]).prints(&["Relabelled"]);
    lab.write("paper.toml", "[report]\nlabels.model = 'Paper'\nfigures = 'pareto'");
    lab.run("report out --config paper.toml").expect(0, &[]).prints(&["Paper"]);
    lab.run("merge out --out merged").expect(0, &[]).prints(&["test-stand-in", "Model"]);

    // A sweep of the real targets stays one.
    lab.sh("rm -r out");
    lab.sweep("--set stand_in.enabled=false").expect(0, &[]);
    lab.sweep(&format!("{more} --extend")).expect(0, &["[2/2]"]);
    assert_eq!(targets(&lab), ["dram".into()].into());

    lab.run("sweep test.toml").expect(0, &[]);
    let latest = lab.run("sweep test.toml --resume --dry-run");
    latest.expect(0, &[]).snapshot_about(&["test-stand-in"]);
}

#[test]
fn a_mistake_in_it_is_named_even_where_it_would_not_run() {
    let lab = Lab::new();
    for (right, wrong) in [
        ("workload.bs", "workload.bss"),
        ("workload.bs", "bs"),
        ("workload.bs = '8k'", "workload = 8"),
        ("'emulated-optane'", "'dram'"),
        ("[[stand_in.target]]", "[[target]]"),
        ("figures = 'efficiency'", "figures = 'efficency'"),
    ] {
        lab.configure(&CONFIG.replace(right, wrong));
        lab.sweep("--strict").refuses();
    }
    lab.configure(CONFIG);
    lab.sweep("--set target.model.engine=clwb").refuses();
    lab.sweep("--set stand_in.report.baseline=modle").refuses();
    lab.configure("[[target]]\nname = 'null'\nengine = 'null'");
    lab.sweep("--set stand_in.enabled=false").refuses();
}

#[test]
#[ignore = "needs root and mkfs.ext4"]
fn a_disk_that_is_given_up_is_measured_in_its_place() {
    let lab = Lab::new();
    let (disk, other) = (Disk::new(&lab, "disk.img"), Disk::new(&lab, "other.img"));
    let path = &disk.path;
    lab.configure(&format!("{CONFIG}[[target]]\nname = 'ssd'\ndevice = '{path}'\nfs = 'ext4'"));
    lab.sweep("--dry-run").expect(0, &[]).prints(&["target model"]);
    lab.sweep(&format!("--format-device {}", other.path)).expect(2, &[&other.path, "absent/"]);
    lab.run_without_root(&format!("sweep test.toml --format-device {path}")).expect(2, &["root"]);
    lab.sweep(&format!("--format-device {path}")).expect(0, &[]);
    assert_eq!(targets(&lab), ["dram".into(), "ssd".into()].into());
}
