//! `cargo bench [-- WORD]`: pmbench beside fio, in turns within one run, so that
//! the machine's drift falls on both. `WORD` picks the cases that contain it.
#![allow(clippy::print_stdout)]

mod bare;
mod contenders;
mod overhead;

use std::time::Duration;

use anyhow::Result;
use pmbench_schema::units::format_number;

use contenders::{Job, Speed, fio, pmbench};

const ROUNDS: usize = 7;

/// What is compared, and the range in which our value over the peer's should lie.
#[derive(Clone, Copy)]
struct Goal(&'static str, fn(&Speed) -> f64, f64, f64);

const ANY: f64 = f64::INFINITY;

fn time(most: f64) -> Goal {
    Goal("ns/op", |speed| 1e9 / speed.iops, 0.0, most)
}

fn bandwidth(least: f64) -> Goal {
    Goal("GiB/s", |speed| speed.gib_s, least, ANY)
}

fn cpu_cost(least: f64, most: f64) -> Goal {
    Goal("s/GiB", |speed| speed.cpu_s_per_gib, least, most)
}

fn main() -> Result<()> {
    let word = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();
    let job = |engine, rw, bs, numjobs| {
        // Where CPU time is compared, fio's start must be a small part of it.
        let runtime = Duration::from_secs(if engine == "psync" { 6 } else { 2 });
        Job { engine, rw, bs, numjobs, runtime, in_file: true }
    };
    let in_memory = Job { in_file: false, ..job("nt", "write", 16384, 1) };
    type Peer = (&'static str, fn(&Job) -> Result<Speed>);
    let (fio, bare): (Peer, Peer) = (("fio", fio), ("bare loop", bare::store_loop));
    let cases = [
        (job("null", "read", 4096, 1), fio, vec![time(0.25)]),
        (job("null", "randwrite", 4096, 1), fio, vec![time(0.25)]),
        (job("psync", "randwrite", 16384, 1), fio, vec![bandwidth(1.0), cpu_cost(0.9, 1.1)]),
        (job("psync", "randwrite", 16384, 2), fio, vec![bandwidth(1.0), cpu_cost(0.9, 1.1)]),
        (job("psync", "randread", 131_072, 1), fio, vec![bandwidth(1.0), cpu_cost(0.9, 1.1)]),
        (job("nt", "randwrite", 16384, 1), fio, vec![bandwidth(1.0)]),
        (job("nt", "randwrite", 256, 1), fio, vec![bandwidth(1.5)]),
        (in_memory, bare, vec![bandwidth(0.95)]),
    ];

    println!("Medians of {ROUNDS} rounds; the ratio is pmbench over the peer, with its range.\n");
    println!("| Case | Unit | pmbench | Peer | Ratio | Goal | |\n|---|---|---|---|---|---|---|");
    for (job, (peer_name, peer), goals) in cases {
        let name = format!("{job}, beside {peer_name}");
        if !name.contains(&word) {
            continue;
        }
        let round = |round: usize| match round % 2 {
            0 => Ok((pmbench(&job)?, peer(&job)?)),
            _ => peer(&job).and_then(|theirs| Ok((pmbench(&job)?, theirs))),
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect::<Result<_>>()?;
        goals.into_iter().for_each(|goal| print_row(&name, goal, &rounds));
    }
    if "sampler".contains(&word) {
        overhead::sampler()?;
    }
    if "powenetics".contains(&word) {
        overhead::powenetics()?;
    }
    Ok(())
}

fn print_row(name: &str, Goal(unit, value, least, most): Goal, rounds: &[(Speed, Speed)]) {
    let spread = |of: &dyn Fn(&(Speed, Speed)) -> f64| {
        let mut values: Vec<_> = rounds.iter().map(of).collect();
        values.sort_by(f64::total_cmp);
        [0, ROUNDS / 2, ROUNDS - 1].map(|at| values[at])
    };
    let ours = format_number(spread(&|round| value(&round.0))[1]);
    let theirs = format_number(spread(&|round| value(&round.1))[1]);
    let [low, ratio, high] = spread(&|round| value(&round.0) / value(&round.1));
    let goal = match (least, most) {
        (0.0, _) => format!("≤ {most}"),
        (_, ANY) => format!("≥ {least}"),
        _ => format!("{least} to {most}"),
    };
    let verdict = match ratio {
        _ if ratio < least => "BELOW",
        _ if ratio > most => "ABOVE",
        _ => "met",
    };
    println!(
        "| {name} | {unit} | {ours} | {theirs} | {ratio:.2} ({low:.2} to {high:.2}) | {goal} | {verdict} |"
    );
}
