use pmbench_mitigation::Store;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::engine::EngineKind;
use crate::load::{Numa, SyncMode};

const TARGET: &str = "[[target]]\nname = 'a.b'\nmemory = 'dram'\n";
const DEVICE: &str = "[[target]]\nname = 'a'\ndevice = '/dev/x'\n";

fn parse(text: &str, overrides: &[&str]) -> Result<Config> {
    let overrides = overrides.iter().map(|&text| text.into()).collect();
    Config::parse(
        ConfigSource {
            file: "lab.toml".into(),
            text: text.into(),
            overrides,
            ..Default::default()
        },
        false,
    )
}

fn loads(config: &Config) -> Vec<Load> {
    patterns(&config.matrix).copied().collect()
}

#[track_caller]
fn assert_refused(result: Result<Config>, parts: &[&str]) {
    let message = format!("{:#}", result.unwrap_err());
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

#[test]
fn lists_multiply_and_defaults_fill_in() {
    let text =
        "[workload]\nbs = ['4k', 256]\nsync = [true, 'dsync']\nnuma = ['local', 1, 'node2']\n";
    let config = parse(&format!("{text}{TARGET}"), &[]).unwrap();
    assert_eq!((config.name.as_str(), loads(&config).len()), ("lab", 12));
    let last = loads(&config)[11];
    assert_eq!(
        (last.bs, last.sync, last.numa, last.numjobs),
        (256, SyncMode::Dsync, Numa::Node(2), 1)
    );
    assert_eq!(
        config.matrix.targets[0].engine,
        EngineKind::Mapped { store: Store::NonTemporal, isa: None, ring: None }
    );
}

#[test]
fn the_mix_is_swept_only_where_it_matters() {
    let text = format!("[workload]\nrw = ['read', 'randrw']\nrwmixread = [30, 70]\n{TARGET}");
    let mixes: Vec<_> =
        loads(&parse(&text, &[]).unwrap()).iter().map(|load| load.rwmixread).collect();
    assert_eq!(mixes, [100, 30, 70]);
}

#[test]
fn mistakes_in_the_workload_name_the_line_and_the_remedy() {
    for (lines, parts) in [
        ("numjbos = 2", &["lab.toml:2:", "did you mean `numjobs`"][..]),
        ("blocksize = 2", &["lab.toml:2:", "did you mean `bs`"]),
        ("idle = '1s'", &["lab.toml:2:", "belongs in [sweep]"]),
        ("rw = [\n'read',\n'randwirte']", &["lab.toml:4:", "did you mean `randwrite`"]),
        ("numa = 'remot'", &["lab.toml:2:", "did you mean `remote`"]),
        ("sync = 'ture'", &["lab.toml:2:", "true or false"]),
        ("bs = 4k", &["lab.toml:2:", "need quotes"]),
        ("bs = 0", &["lab.toml:2:", "1 B to 1 GiB"]),
        ("bs = []", &["lab.toml:2:", "at least 1"]),
        ("bs = ['4k', 4096]", &["lab.toml:2:", "twice"]),
        ("size = '1PiB'", &["lab.toml:2:", "to 4 TiB"]),
        ("size = '1TiB'\nnumjobs = 100", &["lab.toml:2:", "limit is 16 TiB"]),
        ("size = '1k'", &["lab.toml:2:", "less than `bs`"]),
        ("direct = true\nbs = 100", &["lab.toml:3:", "multiple of 512"]),
        ("numjobs = -1", &["lab.toml:2:", "1 to 1024"]),
        ("numjobs = 99999999999999999999", &["lab.toml:2:", "1 to 1024"]),
        ("runtime = 0", &["lab.toml:2:", "10 ms to 24 h"]),
    ] {
        assert_refused(parse(&format!("[workload]\n{lines}\n{TARGET}"), &[]), parts);
    }
}

#[test]
fn mistakes_in_targets_and_collectors_name_the_line_and_the_remedy() {
    for (start, lines, parts) in [
        ("", "", &["no [[target]]"][..]),
        ("", "[target]\nname = 'a'", &["lab.toml:1:", "[[target]]"]),
        ("", "[[targets]]", &["lab.toml:1:", "did you mean `target`"]),
        ("", "[[target]]\nname = 'a'", &["lab.toml:2:", "needs one of"]),
        ("", "[[target]]\nmemory = 'dram'", &["lab.toml:1:", "needs `name`"]),
        (TARGET, TARGET, &["lab.toml:5:", "second target"]),
        (TARGET, "directory = '.'", &["not both"]),
        (TARGET, "engine = 'psync'", &["lab.toml:4:", "no files"]),
        (TARGET, "engine = 'clbw'", &["lab.toml:4:", "did you mean `clwb`"]),
        (TARGET, "fs = 'ext4'", &["lab.toml:4:", "needs `device`"]),
        (TARGET, "[[collector]]\nkind = 'rpal'", &["lab.toml:5:", "did you mean `rapl`"]),
        (DEVICE, "", &["lab.toml:1:", "needs `fs`"]),
        (DEVICE, "fs = 'ext4-dax'", &["lab.toml:4:", "did you mean `ext4`", "dax = true"]),
        (DEVICE, "fs = 'nova'\nmkfs_options = '-q'", &["lab.toml:5:", "no mkfs"]),
        (DEVICE, "fs = 'zfs'\nformat = 'zpool {dev}'", &["lab.toml:5:", "did you mean `device`"]),
    ] {
        assert_refused(parse(&format!("{start}{lines}"), &[]), parts);
    }
}

#[test]
fn absurd_matrices_are_refused_before_they_are_built() {
    let list = format!("{:?}", (1..=1000).collect::<Vec<_>>());
    let lists: String = ["bs", "fsync", "numjobs"].map(|key| format!("{key} = {list}\n")).concat();
    assert_refused(parse(&format!("[workload]\n{lists}{TARGET}"), &[]), &["limit is 100000"]);
    let jobs = format!("workload.numjobs={list}");
    assert_refused(parse(TARGET, &[&jobs, "sweep.repetitions=1000"]), &["limit is 100000"]);
    assert_refused(parse(TARGET, &[&jobs, "workload.runtime=1h"]), &["limit is 90 days"]);
}

#[test]
fn overrides_reach_every_table() {
    let overrides = [
        "name=7",
        "workload.numjobs=[1, 2]",
        "workload.bs=4k,16k",
        "sweep.idle=500ms",
        "target.a.b.engine=clwb",
        "target.0.node=3",
        "collector.rapl.root=/some,where",
    ];
    let config = parse(TARGET, &overrides).unwrap();
    assert_eq!((config.name.as_str(), loads(&config).len()), ("7", 4));
    assert_eq!(config.method.idle(true), Duration::from_millis(500));
    assert_eq!(
        (config.matrix.targets[0].engine.name(), config.matrix.targets[0].node),
        ("clwb", Some(3))
    );
    assert!(
        matches!(&config.collectors[..], [Collector { sensor: Sensor::Rapl { root: Some(root), .. }, .. }] if root == "/some,where")
    );

    for (argument, part) in [
        ("workload.numjob=2", "did you mean `numjobs`"),
        ("worklod.numjobs=2", "did you mean `workload`"),
        ("numjobs=2", "belongs in [workload]"),
        ("workload.numjobs", "KEY=VALUE"),
        ("target.a.c.node=1", "did you mean `a.b`"),
    ] {
        assert_refused(parse(TARGET, &[argument]), &[&format!("--set {argument}"), part]);
    }
}

#[test]
fn only_a_change_of_meaning_is_a_difference() {
    let config = parse(&format!("workload.bs = '4k'\n{TARGET}"), &[]).unwrap();
    let differences = |overrides| config.differences(&parse(TARGET, overrides).unwrap()).unwrap();
    assert!(differences(&["workload.bs=4096"]).is_empty());
    assert_eq!(differences(&["workload.bs=8k", "target.0.isa=sse2"]), ["target", "workload"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_damaged_config_is_read_or_refused_by_name(at: prop::sample::Index, cut in 0..20usize, insert in "[\\[\\]{}=.,\"'\n0-9a-zü-]{0,4}") {
        let mut text: Vec<char> = include_str!("../../../configs/nova.toml").chars().collect();
        let start = at.index(text.len());
        text.splice(start..(start + cut).min(text.len()), insert.chars());
        if let Err(error) = parse(&String::from_iter(text), &[]) {
            let message = format!("{error:#}");
            prop_assert!(message.starts_with("lab.toml:"), "{}", message);
        }
    }
}
