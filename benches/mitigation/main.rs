//! `cargo bench --bench mitigation [-- PART...]`: `adaptive` beside the fixed strategies.
//! Without a part's name, it runs them all.
#![allow(clippy::print_stdout)]

mod in_process;
mod outcome;
mod sweeps;
mod threads;

use anyhow::{Result, ensure};

type Part = fn() -> Result<()>;

const PARTS: [(&str, Part); 7] = [
    ("local", || sweeps::optane("local")),
    ("remote", || sweeps::optane("remote")),
    ("neighbours", sweeps::neighbours),
    ("dram", sweeps::dram),
    ("settling", in_process::settling),
    ("curves", in_process::curves),
    ("hand-over", in_process::hand_over),
];

fn main() -> Result<()> {
    let wanted = Vec::from_iter(std::env::args().skip(1).filter(|word| !word.starts_with('-')));
    let names = PARTS.map(|(name, _)| name);
    for word in &wanted {
        ensure!(names.contains(&&**word), "there is no part {word}; give some of {names:?}");
    }
    for (name, run) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            run()?;
        }
    }
    Ok(())
}
