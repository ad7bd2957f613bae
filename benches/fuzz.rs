//! `cargo bench --bench fuzz`: how soon planted faults are found, and the PM paths beside the same
//! fuzzer without images and feedback. It needs `setup/test`.
#![allow(clippy::print_stdout)]

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

#[path = "support/spread.rs"]
mod spread;
use spread::spread;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const ROUNDS: u64 = 3;

fn main() -> Result<()> {
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    std::env::set_current_dir(&scratch)?;
    let build = r#"p="$0/tests/fixtures/programs"; "$p/build-mapcli" -o mapcli -include "$p/removable.h" &&
        cc -g -O2 -I"$0/crash/annotate" "$p/slots.c" -o slots"#;
    ensure!(
        Command::new("sh").args(["-c", build, ROOT]).status()?.success(),
        "cannot build the programs"
    );

    println!("| Fault | Found after |\n|---|---|");
    let removed = |line: u32| format!("REMOVE=btree_map.c:{line} ./mapcli btree {{pool}}");
    let faults = [
        ("rotate_right", removed(312)),
        ("rotate_left", removed(345)),
        ("merge", removed(373)),
        ("after a crash", "./slots {pool} repair".into()),
    ];
    for (fault, command) in faults {
        let seconds = |seed| {
            let results = fuzz(&command, seed, "--time 120s --until-error")?;
            let errors = results["findings"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(|it| it["severity"] == "error");
            errors
                .filter_map(|it| it["case"]["seconds"].as_f64())
                .reduce(f64::min)
                .context("it was not found")
        };
        let [median, least, most] = spread((1..=ROUNDS).map(seconds).collect::<Result<Vec<_>>>()?);
        println!("| {fault} | {median:.1} s ({least:.1} to {most:.1}) |");
    }

    println!(
        "\n| Map | PM paths | Without images and feedback | Ratio | Transitions, ratio | Runs a second | Corpus |\n|---|---|---|---|---|---|---|"
    );
    for map in ["btree", "rbtree", "hashmap_atomic"] {
        let (command, options) =
            (format!("./mapcli {map} {{pool}}"), "--time 20s --set fuzz.tester_share=0");
        let blind = format!("{options} --set fuzz.images=false --set fuzz.feedback=false");
        let pair = |seed| Ok([fuzz(&command, seed, options)?, fuzz(&command, seed, &blind)?]);
        let rounds = (1..=ROUNDS).map(pair).collect::<Result<Vec<_>>>()?;
        let count =
            |results: &Value, field: &str| results["coverage"][field].as_f64().unwrap_or(f64::NAN);
        let median =
            |at: usize, field| spread(rounds.iter().map(|pair| count(&pair[at], field)))[0];
        let ratio = |field| {
            spread(rounds.iter().map(|[ours, blind]| count(ours, field) / count(blind, field)))
        };
        let [paths, least, most] = ratio("pm_paths");
        println!(
            "| {map} | {} | {} | {paths:.2} ({least:.2} to {most:.2}) | {:.2} | {:.0} and {:.0} | {:.1} MiB |",
            median(0, "pm_paths"),
            median(1, "pm_paths"),
            ratio("transitions")[0],
            median(0, "runs") / 20.0,
            median(1, "runs") / 20.0,
            median(0, "corpus_bytes") / f64::from(1 << 20)
        );
    }
    Ok(())
}

fn fuzz(command: &str, seed: u64, options: &str) -> Result<Value> {
    let seeds = r#"["i 1\ni 2\ni 3\nr 2\nr 1\n"]"#;
    fs::write(
        "test.toml",
        format!(
            "setup = '{command}'\nrecover = 'echo p | {command}'\n[fuzz]\ncommand = '{command}'\nseeds = {seeds}\n"
        ),
    )?;
    let _ = fs::remove_dir_all("out");
    let arguments = format!("crash fuzz test.toml --out out --seed {seed} {options}");
    let ended = Command::new(env!("CARGO_BIN_EXE_pmbench")).args(arguments.split(' ')).output()?;
    ensure!(
        matches!(ended.status.code(), Some(0 | 1)),
        "{}",
        String::from_utf8_lossy(&ended.stderr)
    );
    Ok(serde_json::from_slice(&fs::read("out/findings.json")?)?)
}
