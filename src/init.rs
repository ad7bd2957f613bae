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
}

pub(crate) fn run(name: BuiltIn) -> Result<Outcome> {
    let (file, text) = match name {
        BuiltIn::Quick => ("quick.toml", include_str!("../configs/quick.toml")),
        BuiltIn::Nova => ("nova.toml", include_str!("../configs/nova.toml")),
        BuiltIn::SimulatedLab => {
            ("simulated-lab.toml", include_str!("../configs/simulated-lab.toml"))
        }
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
    output::result(format_args!("Wrote {file}. Next: pmbench sweep {file}"))?;
    Ok(Outcome::Fine)
}
