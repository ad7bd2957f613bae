//! `cargo bench --bench account`: a writer with and without `pmbench account`, and how soon a new
//! one is seen. It needs root and `cc`.
#![allow(clippy::print_stdout)]

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

#[path = "support/spread.rs"]
mod spread;
use spread::spread;

const BINARY: &str = env!("CARGO_BIN_EXE_pmbench");
const WRITER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/programs/writer.c");
const ROUNDS: usize = 41;

fn main() -> Result<()> {
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    std::env::set_current_dir(&scratch)?;
    ensure!(
        Command::new("cc").args(["-O2", "-pthread", "-o", "writer", WRITER]).status()?.success(),
        "cc failed"
    );
    let pool = tempfile::NamedTempFile::new_in("/dev/shm")?;
    let pool = &pool.path().to_string_lossy();
    let cpus = &std::thread::available_parallelism()?.to_string();

    println!(
        "| Writer, on all CPUs | Watching | Its speed over that alone | Middle half |\n|---|---|---|---|"
    );
    for mode in ["stream", "seldom"] {
        let writer = ["./writer", pool, mode, cpus, "0.5"];
        let alone = || operations(Command::new(writer[0]).args(&writer[1..]));
        for (whom, option) in [("The command", None), ("The machine", Some("--all"))] {
            let watched = || {
                operations(
                    Command::new(BINARY)
                        .args(["account", "--watch", pool])
                        .args(option)
                        .arg("--")
                        .args(writer),
                )
            };
            let ratio = |round| {
                Ok(if round % 2 == 0 {
                    watched()? / alone()?
                } else {
                    alone()?.recip() * watched()?
                })
            };
            let mut ratios = (0..ROUNDS).map(ratio).collect::<Result<Vec<f64>>>()?;
            ratios.sort_by(f64::total_cmp);
            let [low, median, high] = [1, 2, 3].map(|quarter| ratios[ROUNDS * quarter / 4]);
            println!("| {mode} | {whom} | {median:.3} | {low:.3} to {high:.3} |");
        }
    }

    let mut account = Command::new(BINARY);
    account
        .args(["account", "--json", "--watch", pool, "--pin", "0"])
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut account = account.spawn()?;
    let mut lines = BufReader::new(account.stdout.take().context("no output")?).lines();
    await_line(&mut lines, "start")?;
    let (mut seen, mut pinned) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS as u64 {
        std::thread::sleep(Duration::from_millis(1100 + round));
        let start = Instant::now();
        let writer = Command::new("./writer").args([pool, "stream", "2", "0"]).spawn()?;
        for (kind, times) in [("seen", &mut seen), ("pinned", &mut pinned)] {
            await_line(&mut lines, kind)?;
            times.push(start.elapsed().as_secs_f64() * 1e3);
        }
        end(writer)?;
    }
    println!();
    for (kind, times) in [("seen", seen), ("pinned", pinned)] {
        let [median, least, most] = spread(times);
        println!(
            "From the start of a writer until it is {kind}: {median:.0} ms ({least:.0} to {most:.0})"
        );
    }
    end(account)
}

/// What the writer prints first.
fn operations(command: &mut Command) -> Result<f64> {
    let output = String::from_utf8(command.output()?.stdout)?;
    Ok(output.lines().next().context("the writer failed")?.parse()?)
}

fn await_line(lines: &mut Lines<BufReader<ChildStdout>>, kind: &str) -> Result<()> {
    let wanted = format!(r#""type":"{kind}""#);
    lines
        .map_while(Result::ok)
        .find(|line| line.contains(&wanted))
        .map(drop)
        .context("pmbench has ended; are you root?")
}

fn end(mut child: Child) -> Result<()> {
    kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM)?;
    Ok(child.wait().map(drop)?)
}
