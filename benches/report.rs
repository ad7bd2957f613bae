//! `cargo bench --bench report`: `pmbench report` on a sweep of the thesis's
//! size, and on ten times that, in turns within one run.
#![allow(clippy::print_stdout)]

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use pmbench_schema::units::format_size_roughly;
use pmbench_testing::synthetic::Synthetic;

const ROUNDS: usize = 5;

struct Cost {
    seconds: f64,
    peak_mb: f64,
}

fn main() -> Result<()> {
    let thesis = || Synthetic {
        samples: 300,
        ..Synthetic::of((1..=12).map(|number| format!("target-{number}")))
    };
    let cases = [
        ("12 targets, 16 placements, 3 repetitions", thesis()),
        ("10 times the repetitions", Synthetic { repetitions: 30, ..thesis() }),
        ("10 times the samples", Synthetic { samples: 3000, ..thesis() }),
        (
            "10 block sizes",
            Synthetic { block_sizes: (8..18).map(|power| 1 << power).collect(), ..thesis() },
        ),
    ];
    let scratch = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let folders = Vec::from_iter((0..cases.len()).map(|at| scratch.path().join(at.to_string())));
    cases.iter().zip(&folders).try_for_each(|((_, sweep), folder)| sweep.write(folder))?;
    nix::unistd::sync();

    let round = |_| folders.iter().map(|folder| report(folder)).collect::<Result<Vec<_>>>();
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
    println!("Medians of {ROUNDS} rounds; the ratio is to the first case within a round.\n");
    println!(
        "| Input | samples.csv | Figures | Time | Ratio | Peak memory |\n|---|---|---|---|---|---|"
    );
    for (at, ((name, _), folder)) in cases.iter().zip(&folders).enumerate() {
        let median = |of: &dyn Fn(&[Cost]) -> f64| {
            let mut values = Vec::from_iter(rounds.iter().map(|round| of(round)));
            values.sort_by(f64::total_cmp);
            values[ROUNDS / 2]
        };
        println!(
            "| {name} | {} | {} | {:.2} s | {:.1} | {:.0} MB |",
            format_size_roughly(fs::metadata(folder.join("samples.csv"))?.len()),
            fs::read_dir(folder.join("figures"))?.count() / 4,
            median(&|round| round[at].seconds),
            median(&|round| round[at].seconds / round[0].seconds),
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
    command.args(["-f", "%M", env!("CARGO_BIN_EXE_pmbench"), "report"]).arg(folder);
    let output = command.output().context("cannot run GNU time; setup/test installs it")?;
    let (seconds, errors) =
        (start.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "{errors}");
    let kibibytes: f64 = errors.lines().last().unwrap_or_default().parse()?;
    Ok(Cost { seconds, peak_mb: kibibytes * 1024.0 / 1e6 })
}
