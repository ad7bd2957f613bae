//! `cargo bench --bench programs`: `crash check` beside a native run and beside Valgrind doing
//! nothing, its memory, and `crash app` on one core and on all. It needs `setup/test`.
#![allow(clippy::print_stdout)]

use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use serde_json::Value;

#[path = "support/spread.rs"]
mod spread;
use spread::spread;

const BINARY: &str = env!("CARGO_BIN_EXE_pmbench");
const BUILD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/programs/build-mapcli");
const MAPS: [&str; 5] = ["btree", "rbtree", "skiplist", "hashmap_tx", "hashmap_atomic"];
const CHECK: [&str; 8] = [BINARY, "crash", "check", "--out", "out", "--pm", "pool", "--"];
const ROUNDS: usize = 11;
const INSERTS: u32 = 20_000;

fn main() -> Result<()> {
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    std::env::set_current_dir(&scratch)?;
    ensure!(Command::new(BUILD).args(["-o", "mapcli"]).status()?.success(), "cannot build mapcli");
    speed()?;
    memory()?;
    recoveries()
}

/// On a new pool. Gives the seconds of the clock and of the CPUs.
fn run(words: &[&str], inserts: u32) -> Result<[f64; 2]> {
    let cpu = || {
        getrusage(UsageWho::RUSAGE_CHILDREN)
            .map(|it| (it.user_time() + it.system_time()).num_microseconds())
    };
    let _ = (fs::remove_file("pool"), fs::remove_dir_all("out"));
    fs::write("input", format!("n {inserts}\n"))?;
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).env("PMEM_IS_PMEM_FORCE", "1");
    command.stdin(File::open("input")?).stdout(Stdio::null()).stderr(Stdio::null());
    let (before, start) = (cpu()?, Instant::now());
    ensure!(
        command.status().with_context(|| format!("cannot run {}", words[0]))?.success(),
        "{words:?} failed"
    );
    Ok([start.elapsed().as_secs_f64(), (cpu()? - before) as f64 / 1e6])
}

fn covered(field: &str) -> Result<u64> {
    let findings: Value = serde_json::from_slice(&fs::read("out/findings.json")?)?;
    findings["coverage"][field].as_u64().with_context(|| format!("the coverage has no {field}"))
}

fn speed() -> Result<()> {
    println!(
        "| Map | Events | Native | Valgrind | `crash check` | Over native | Over Valgrind | Its CPU time over Valgrind's |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for map in MAPS {
        let under = |tool: &[&str]| run(&[tool, &["./mapcli", map, "pool", "1"]].concat(), INSERTS);
        let round = |_| Ok([under(&[])?, under(&["valgrind", "--tool=none"])?, under(&CHECK)?]);
        let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
        let [native, valgrind, ours] =
            [0, 1, 2].map(|tool| 1e3 * spread(rounds.iter().map(|it| it[tool][0]))[0]);
        let [over_native, over_valgrind, cpu] = [(0, 0), (1, 0), (1, 1)].map(|(peer, clock)| {
            let [median, least, most] =
                spread(rounds.iter().map(|it| it[2][clock] / it[peer][clock]));
            format!("{median:.2} ({least:.2} to {most:.2})")
        });
        let millions = (covered("stores")? + covered("flushes")? + covered("fences")?) as f64 / 1e6;
        println!(
            "| {map} | {millions:.1} M | {native:.0} ms | {valgrind:.0} ms | {ours:.0} ms | {over_native} | {over_valgrind} | {cpu} |"
        );
    }
    Ok(())
}

/// The pool's own pages are left out, by looking at anonymous memory just before the program ends.
fn memory() -> Result<()> {
    println!(
        "\n| Inserts | Stores | Most unpersisted lines | pmbench's heap | The program's, traced | Native |"
    );
    println!("|---|---|---|---|---|---|");
    let script = "mkfifo fifo; exec 3<>fifo; ./mapcli btree pool 1 <fifo >log 3>&- & cat input >&3; echo x >&3; \
                  until grep -q unknown errors; do sleep 0.05; done; \
                  grep -h RssAnon /proc/$PPID/status /proc/$!/status >memory; exec 3>&-; wait; rm fifo";
    let script = format!("exec 2>errors; {script}");
    let mib = |line: usize| {
        let kib = fs::read_to_string("memory")?
            .lines()
            .nth(line)
            .and_then(|it| it.split_whitespace().nth(1)?.parse::<f64>().ok());
        anyhow::Ok(kib.context("no RssAnon")? / 1024.0)
    };
    for inserts in [INSERTS, 25 * INSERTS] {
        run(&["sh", "-c", &script], inserts)?;
        let native = mib(1)?;
        run(&[&CHECK[..], &["sh", "-c", &script]].concat(), inserts)?;
        let (stores, lines) = (covered("stores")? as f64 / 1e6, covered("most_unpersisted_lines")?);
        println!(
            "| {inserts} | {stores:.1} M | {lines} | {:.1} MiB | {:.1} MiB | {native:.1} MiB |",
            mib(0)?,
            mib(1)?
        );
    }
    Ok(())
}

fn recoveries() -> Result<()> {
    let command = |input: &str| format!("\"echo {input} | ./mapcli btree {{pool}} 1\"");
    let [setup, insert, remove, recover] = ["n 7", "i 7", "r 7", "p"].map(command);
    fs::write(
        "test.toml",
        format!("setup = {setup}\nrun = [{insert}, {remove}]\nrecover = {recover}\n"),
    )?;
    let cpus = std::thread::available_parallelism()?.to_string();
    let with = |jobs| {
        anyhow::Ok(
            run(&[BINARY, "crash", "app", "test.toml", "--out", "out", "--jobs", jobs], 0)?[0],
        )
    };
    let rounds = (0..5).map(|_| Ok([with("1")?, with(&cpus)?])).collect::<Result<Vec<_>>>()?;
    let [one, all] = [0, 1].map(|at| spread(rounds.iter().map(|it| it[at]))[0]);
    let ([ratio, ..], images) = (spread(rounds.iter().map(|it| it[0] / it[1])), covered("images")?);
    println!(
        "\ncrash app, {images} images: {one:.1} s with 1 job, {all:.1} s with {cpus}; {ratio:.2} times as fast"
    );
    Ok(())
}
