//! `cargo bench --bench report`: `pmbench report` on a sweep of the thesis's size, and on ten times
//! that in several ways, in turns within one run.
#![allow(clippy::print_stdout)]

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use pmbench_schema::units::format_size_roughly;
use pmbench_testing::synthetic::{Study, Synthetic};

const ROUNDS: usize = 5;
/// The goal: ten times the input takes at most this many times as long.
const MAX_RATIO: f64 = 12.0;

struct Cost {
    seconds: f64,
    cpu_seconds: f64,
    peak_mb: f64,
}

struct Case {
    name: &'static str,
    /// The index of the case that has a tenth of its input.
    tenth: Option<usize>,
    input: Input,
}

enum Input {
    Sweep(Synthetic),
    Study(Study),
}

fn thesis(targets: usize) -> Synthetic {
    let names = (1..=targets).map(|number| format!("target-{number}"));
    Synthetic { samples: 300, ..Synthetic::of(names) }
}

/// Without samples, which would hide all else: each depth with three engines on each target.
fn study(targets: usize, depths: usize) -> Study {
    let numbered = |prefix: &str, count: usize| {
        Vec::from_iter((1..=count).map(|number| format!("{prefix}{number}"))).join(" ")
    };
    let depths = numbered("", depths);
    let parameters = [("ioengine", "psync libaio io_uring"), ("iodepth", &depths)];
    Study { has_profile: true, ..Study::of(&numbered("target-", targets), &parameters) }
}

fn cases() -> Vec<Case> {
    let of_sweep = |name, tenth, sweep| Case { name, tenth, input: Input::Sweep(sweep) };
    let of_study = |name, tenth, study| Case { name, tenth, input: Input::Study(study) };
    let block_sizes = (8..18).map(|power| 1 << power).collect();
    vec![
        of_sweep("12 targets, 16 placements, 3 repetitions", None, thesis(12)),
        of_sweep("10 times the repetitions", Some(0), Synthetic { repetitions: 30, ..thesis(12) }),
        of_sweep("10 times the samples", Some(0), Synthetic { samples: 3000, ..thesis(12) }),
        of_sweep("10 times the points", Some(0), Synthetic { block_sizes, ..thesis(12) }),
        of_sweep("10 times the targets", Some(0), thesis(120)),
        of_study("20 targets, 3 engines, 16 depths, with profiles", None, study(20, 16)),
        of_study("10 times the points", Some(5), study(20, 160)),
        of_study("10 times the targets", Some(5), study(200, 16)),
    ]
}

fn main() -> Result<()> {
    let (cases, scratch) = (cases(), tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?);
    let folders = Vec::from_iter((0..cases.len()).map(|at| scratch.path().join(at.to_string())));
    for (case, folder) in cases.iter().zip(&folders) {
        match &case.input {
            Input::Sweep(sweep) => sweep.write(folder)?,
            Input::Study(study) => study.write(folder)?,
        }
    }
    nix::unistd::sync();

    let round = |_| folders.iter().map(|folder| report(folder)).collect::<Result<Vec<_>>>();
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
    let median = |of: &dyn Fn(&[Cost]) -> f64| {
        let mut values = Vec::from_iter(rounds.iter().map(|round| of(round)));
        values.sort_by(f64::total_cmp);
        values[ROUNDS / 2]
    };
    println!(
        "Medians of {ROUNDS} rounds. A ratio is to a tenth of the input within a round, and the \
         goal is at most {MAX_RATIO}.\n"
    );
    println!("| Input | samples.csv | Figures | Time | Ratio | Ratio of CPU time | Peak memory |");
    println!("|---|---|---|---|---|---|---|");
    for (at, (case, folder)) in cases.iter().zip(&folders).enumerate() {
        let ratio = |of: fn(&Cost) -> f64| {
            let tenth = case.tenth.unwrap_or(at);
            median(&|round| of(&round[at]) / of(&round[tenth]))
        };
        let samples = fs::metadata(folder.join("samples.csv")).map_or(0, |file| file.len());
        println!(
            "| {} | {} | {} | {:.2} s | {:.1} | {:.1} | {:.0} MB |",
            case.name,
            format_size_roughly(samples),
            fs::read_dir(folder.join("figures"))?.count() / 4,
            median(&|round| round[at].seconds),
            ratio(|cost| cost.seconds),
            ratio(|cost| cost.cpu_seconds),
            median(&|round| round[at].peak_mb),
        );
    }
    Ok(())
}

/// GNU time gives the child's own peak,
/// which `getrusage` here would mix with that of earlier children.
fn report(folder: &Path) -> Result<Cost> {
    let start = Instant::now();
    let mut command = Command::new("time");
    command.args(["-f", "%U %S %M", env!("CARGO_BIN_EXE_pmbench"), "report"]).arg(folder);
    let output = command.output().context("cannot run GNU time; setup/test installs it")?;
    let (seconds, errors) =
        (start.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "{errors}");
    let words = errors.lines().last().unwrap_or_default().split(' ');
    let numbers: Vec<f64> = words.map(str::parse).collect::<Result<_, _>>()?;
    let [user, system, kibibytes] = numbers[..] else { bail!("GNU time printed {errors}") };
    Ok(Cost { seconds, cpu_seconds: user + system, peak_mb: kibibytes * 1024.0 / 1e6 })
}
