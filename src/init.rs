//! `pmbench init`.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;

use crate::{Outcome, output};

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum BuiltIn {
    /// The current file system, tmpfs and mapped memory, in under a minute
    Quick,
    /// NOVA, ext4-DAX and device DAX, with local and remote jobs
    Nova,
    /// The whole energy pipeline, on simulated meters
    SimulatedLab,
    /// Overload and each strategy against it, on emulated Optane; it runs anywhere
    Mitigation,
    /// The strategies over block sizes
    AccessSizes,
    /// The PM ring buffer, by committers and alignment
    Ring,
    /// Stock ext4-DAX with each kernel strategy, for `sweep --vm`
    Vm,
}

pub(crate) fn run(name: BuiltIn) -> Result<Outcome> {
    macro_rules! config {
        ($file:literal) => {
            ($file, include_str!(concat!("../configs/", $file)))
        };
    }
    let (file, text) = match name {
        BuiltIn::Quick => config!("quick.toml"),
        BuiltIn::Nova => config!("nova.toml"),
        BuiltIn::SimulatedLab => config!("simulated-lab.toml"),
        BuiltIn::Mitigation => config!("mitigation.toml"),
        BuiltIn::AccessSizes => config!("access-sizes.toml"),
        BuiltIn::Ring => config!("ring.toml"),
        BuiltIn::Vm => config!("vm.toml"),
    };
    match File::create_new(file) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{file} exists, and is never overwritten; rename it to get a fresh one")
        }
        created => created.and_then(|mut created| {
            created.write_all(text.as_bytes()).inspect_err(|_| drop(fs::remove_file(file)))
        }),
    }
    .with_context(|| format!("cannot write {file} (change to a folder that you can write to)"))?;
    let option = if matches!(name, BuiltIn::Vm) { " --vm" } else { "" };
    output::result(format_args!("Wrote {file}. Next: pmbench sweep {file}{option}"))?;
    Ok(Outcome::Fine)
}
