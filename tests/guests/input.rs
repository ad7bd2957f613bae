//! `crash images` and `crash trace`, and what `crash fs` refuses before any guest starts.

use std::collections::BTreeSet;
use std::fs;

use pmbench_testing::crash::CONFIGS;
use pmbench_testing::{Lab, shell};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/crash-format-1");
/// Figure 2 of PSan: `x = 1; y = 1; x = 2; y = 2`.
const TWO_LINES: &str =
    "write,0,1,01,False,\nwrite,64,1,01,False,\nwrite,0,1,02,False,\nwrite,64,1,02,False,\n";

/// Each image, as its bytes at 0, 8 and 64.
fn images(trace: &str, options: &str) -> BTreeSet<[u8; 3]> {
    let lab = Lab::new();
    lab.write("t", trace);
    lab.run(&format!("crash images t --size 100 --out out {options}")).expect(0, &[]);
    let all =
        Vec::from_iter(lab.tree("out").into_iter().filter(|(name, _)| name.ends_with(".img")));
    assert!(all.iter().all(|(_, image)| image.len() == 100));
    let distinct =
        BTreeSet::from_iter(all.iter().map(|(_, image)| [image[0], image[8], image[64]]));
    assert_eq!((distinct.len(), lab.rows("out/images.csv").len()), (all.len(), all.len()));
    distinct
}

#[test]
fn each_model_writes_its_own_images() {
    let [px86, suvi, eadr] =
        ["", "--model suvi", "--model eadr"].map(|model| images(TWO_LINES, model));
    assert_eq!(px86.len(), 9);
    assert_eq!(Vec::from_iter(&px86 - &suvi), [[1, 0, 2]]);
    assert_eq!(Vec::from_iter(eadr), [[0, 0, 0], [1, 0, 0], [1, 0, 1], [2, 0, 1], [2, 0, 2]]);
}

#[test]
fn a_flush_and_a_fence_order_two_lines_and_exhaustive_tears_a_run() {
    let ordered = "write,0,1,01,False,\ninsn,clwb,0,\ninsn,sfence,,\nwrite,64,1,01,False,\n";
    assert_eq!(Vec::from_iter(images(ordered, "")), [[0, 0, 0], [1, 0, 0], [1, 0, 1]]);
    assert_eq!(images(&ordered.replace("insn,sfence,,\n", ""), "").len(), 4);
    let run = "write,4096,1,01,True,\nwrite,4104,1,01,True,\ninsn,clwb,64,\n";
    assert_eq!(
        ["", "--exhaustive"].map(|option| images(run, &format!("--base 0x1000 {option}")).len()),
        [2, 3]
    );
    assert_eq!(
        images(TWO_LINES, "--max-images 4 --seed 3"),
        images(TWO_LINES, "--max-images 4 --seed 3")
    );
}

#[test]
fn a_trace_is_filtered_by_line_and_shows_the_models_state() {
    let lab = Lab::new();
    lab.write(
        "t",
        format!("hypercall,checkpoint,1\n{TWO_LINES}insn,clwb,64,\ninsn,sfence,,\ninsn,sfence,,\n"),
    );
    let listed = lab.run("crash trace t --line 0x48");
    let numbers =
        listed.expect(0, &[]).stdout.lines().map(|line| line.split_whitespace().next().unwrap());
    assert_eq!(Vec::from_iter(numbers), ["0", "2", "4", "5", "6"]);
    lab.run("crash trace t --at 6").expect(0, &[]).snapshot();
    lab.run("crash trace t --at 7").snapshot();
    lab.run("crash trace t --at 7 --model eadr").snapshot();
    lab.run("crash trace t --heuristics").expect(0, &[]).snapshot();
    lab.run("crash trace t --at 9").refuses();
    lab.run("crash trace t --checkpoint 2").refuses();
}

#[test]
fn a_damaged_trace_is_an_error_and_gives_no_image() {
    let (lab, good) = (Lab::new(), fs::read(format!("{FIXTURE}/tests/t/trace")).unwrap());
    let mut flipped = good.clone();
    flipped[good.len() / 2] ^= 1;
    for trace in [
        &good[..good.len() - 20],
        &flipped,
        b"",
        b"\x7fELF\x02\x01\0\0\xff",
        b"write,0,1,01,False,\nwrite,0,8,01",
        b"write,4095,2,0101,False,",
    ] {
        lab.write("t", trace);
        lab.run("crash images t --size 4096 --out out").refuses();
        assert!(!lab.path("out").exists());
    }
    lab.write("t", TWO_LINES);
    lab.run("crash images t --out out").refuses();
    lab.run("crash images t --size 128 --out .").refuses();
    lab.run("crash trace gone").refuses();
}

#[test]
fn crash_results_of_format_1_open_whole() {
    let lab = Lab::new();
    shell(&format!("cp -r '{FIXTURE}' '{}'", lab.path("out").display()));
    lab.assert_report_keeps_findings().snapshot();
    lab.run("crash trace out/tests/t/trace --checkpoint 1 --stacks")
        .expect(0, &[])
        .prints(&["|<b>two w|", "toyfs.c:"]);
    lab.run("crash images out/tests/t/1-multiple-final-states.image --out image")
        .expect(0, &[])
        .snapshot();
    lab.run("crash replay out t.2").refuses();
    lab.run("crash replay . t.1").refuses();
    lab.write("out/campaign.json", "{\"format\": 2}");
    lab.run("crash replay out t.1").refuses();
}

#[test]
fn results_of_a_program_in_a_guest_and_of_fuzzed_sequences_open_whole() {
    let cases = [
        (
            "program-format-1-guest",
            "images/lost-operation.config.image",
            "lost: the rename of draft to config",
        ),
        ("crash-format-1-fuzzed", "tests/fuzz-1/4-multiple-final-states.image", "the fuzzer kept"),
    ];
    for (fixture, image, shown) in cases {
        let lab = Lab::new();
        lab.sh(&format!("cp -r '{FIXTURE}/../{fixture}' out"));
        lab.assert_report_keeps_findings().prints(&[shown]);
        lab.run(&format!("crash trace out/{image}")).expect(0, &[]);
    }
}

#[test]
fn a_bad_config_or_test_is_named_with_its_remedy() {
    let lab = Lab::with("");
    lab.write("empty.sh", "# nothing\n");
    lab.write("chmod.sh", "true\n");
    lab.write("bad.jlang", "# define\nfoo\n# run\nunlink bar\n");
    for options in [
        "--set fs.promise=always",
        "--set vm.pm=5MiB",
        "--set vm.sector=1k",
        "--set vm.model=suvi",
        "--set crash.stratgy=fast",
        "--model x86",
        "--test helo-world",
        "--test empty.sh",
        "--test chmod --test chmod.sh",
        "--test bad.jlang",
        "--test data",
    ] {
        lab.crash("ext4-dax", options).refuses();
    }
    lab.run("crash fs test.toml").refuses();
    lab.run(&format!("sweep '{CONFIGS}/ext4-dax.toml'")).refuses();
    assert!(!lab.path("out").exists());
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn every_built_in_crash_config_plans() {
    let lab = Lab::new();
    lab.run("init nova-crash").expect(0, &[]);
    lab.run("crash fs nova-crash.toml").refuses();
    ["nova", "pmfs", "winefs"].into_iter().for_each(|name| lab.write(&format!("{name}.ko"), ""));
    for config in fs::read_dir(CONFIGS).unwrap() {
        let config = config.unwrap().path().display().to_string();
        lab.run(&format!("crash fs '{config}' --dry-run --ace seq2"))
            .expect(0, &[])
            .prints(&["1521", "seq2-1521"]);
        lab.run(&format!("doctor '{config}'")).expect(0, &[]).prints(&["QEMU", "18 tests"]);
    }
}
