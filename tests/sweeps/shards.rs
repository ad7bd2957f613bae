//! `--shard` and `pmbench merge`, by hand.

use std::collections::BTreeSet;

use pmbench_testing::Lab;
use pmbench_testing::shards::{TARGETS, points};

const OPTIONS: &str = "--set workload.bs=4k,8k,16k --set sweep.repetitions=2 --set workload.runtime=30ms --set sweep.idle=50ms";

fn sweep(lab: &Lab, out: &str, options: &str) {
    lab.run(&format!("sweep test.toml {OPTIONS} --out {out} {options}")).expect(0, &[]);
}

#[test]
fn shards_merge_into_the_whole_and_misfits_are_named() {
    let lab = Lab::with(TARGETS);
    for (out, options) in [
        ("whole", ""),
        ("a", "--shard 1/2"),
        ("b", "--shard 2/2"),
        ("fifth", "--shard 5/5"),
        ("other", "--shard 2/2 --set workload.size=2m"),
    ] {
        sweep(&lab, out, options);
    }
    lab.run("merge b a --out out")
        .expect(0, &[])
        .prints(&["report.html"])
        .snapshot_about(&["intervals"]);
    assert_eq!(points(&lab.runs()), points(&lab.rows("whole/runs.csv")));
    assert_eq!(lab.rows("out/summary.csv").len(), 6);
    assert_eq!(lab.manifest()["baselines"].as_array().unwrap().len(), 2);
    assert_eq!(
        lab.rows("out/samples.csv").len(),
        lab.rows("a/samples.csv").len() + lab.rows("b/samples.csv").len()
    );
    let sizes = |folder: &str| {
        BTreeSet::from_iter(
            lab.rows(&format!("{folder}/runs.csv")).iter().map(|row| row["bs_bytes"].clone()),
        )
    };
    assert!(sizes("a").is_disjoint(&sizes("b")) && lab.rows("fifth/runs.csv").len() == 2);

    lab.sh("cp -r b cut && sed -i 's/\"finished\": \".*\"/\"finished\": null/' cut/manifest.json");
    for folders in ["a", "a b a", "whole out", "a other", "a fifth", "a cut", "a data"] {
        lab.run(&format!("merge {folders} --out none")).refuses();
        assert!(!lab.path("none").exists());
    }
    lab.run("merge a b --out whole").refuses();
    for options in [
        "--shard 0/2",
        "--shard 1/7",
        "--shard 2/2 --resume --out a",
        "--shards 2",
        "--shard 1/2 --executor slurm",
    ] {
        lab.run(&format!("sweep test.toml {OPTIONS} {options}")).refuses();
    }
    lab.start_under(&["env", "PATH=/nowhere"], "sweep test.toml --executor slurm --out none")
        .wait()
        .refuses();
    assert!(!lab.path("none").exists());
}

#[test]
#[ignore = "needs root"]
fn hosts_are_never_averaged() {
    let lab = Lab::with(TARGETS);
    let on = |host: &str, out: &str, options: &str| {
        let wrapper = [
            "unshare",
            "--uts",
            "sh",
            "-c",
            "echo \"$0\" >/proc/sys/kernel/hostname && exec \"$@\"",
            host,
        ];
        lab.start_under(&wrapper, &format!("sweep test.toml {OPTIONS} --out {out} {options}"))
            .wait()
            .expect(0, &[]);
    };
    on("ada", "ada", "");
    on("bo", "bo", "");
    lab.run("merge ada bo --out out").expect(0, &[]).snapshot_about(&["machines"]);
    assert_eq!((lab.runs().len(), lab.rows("out/summary.csv").len()), (24, 12));
    assert!(lab.rows("out/summary.csv").iter().all(|row| row["runs"] == "2"));
    assert_eq!(lab.read("out/hosts/bo/runs.csv"), lab.read("bo/runs.csv"));
    lab.run("report out").expect(0, &[]).prints(&["ada", "bo"]);
    lab.run("merge out bo --out none").refuses();

    on("ada", "one", "--shard 1/2");
    on("bo", "two", "--shard 2/2");
    lab.run("merge one two --out shared").expect(0, &[]).prints(&["ada", "bo"]);
    assert_eq!(points(&lab.rows("shared/runs.csv")), points(&lab.rows("ada/runs.csv")));
    lab.run("compare shared --baseline null").expect(0, &[]);
}
