//! `[vm]`: the guest that `--vm` rehearses the config in.

use anyhow::{Result, ensure};
use pmbench_config::values::{choice, flag, number, size, text};
use pmbench_config::{Keys, Section};
use pmbench_schema::units::{MIB, TIB};
use pmbench_vm::{Accelerator, Software};

use super::advice::advice;

pub(super) const KEYS: Keys = Keys(
    "[vm]",
    &[
        "kernel",
        "module_tree",
        "modules",
        "append",
        "programs",
        "files",
        "cpus",
        "ram",
        "device_size",
        "accelerator",
        "software_dma",
    ],
    advice,
);

#[derive(Clone, Debug, Default)]
pub(crate) struct Vm {
    pub(crate) software: Software,
    /// Files that a command needs, but does not name.
    pub(crate) files: Vec<String>,
    pub(crate) cpus: Option<u32>,
    pub(crate) ram_bytes: Option<u64>,
    pub(crate) device_bytes: Option<u64>,
    pub(crate) accelerator: Accelerator,
    pub(crate) software_dma: bool,
}

pub(super) fn read(section: &Section) -> Result<Vm> {
    let cpus = |value: &str| {
        let cpus: u32 = number(2..=254)(value)?;
        ensure!(cpus.is_multiple_of(2), "the two nodes have half each; give an even number");
        Ok(cpus)
    };
    let accelerator =
        choice(&[Accelerator::Auto, Accelerator::Kvm, Accelerator::Tcg], |accelerator| {
            match accelerator {
                Accelerator::Auto => "auto",
                Accelerator::Kvm => "kvm",
                Accelerator::Tcg => "tcg",
            }
        });
    Ok(Vm {
        software: Software::read(section)?,
        files: section.list("files", text)?.unwrap_or_default(),
        cpus: section.get("cpus", cpus)?,
        ram_bytes: section.get("ram", size(512 * MIB..=TIB))?,
        device_bytes: section.get("device_size", size(128 * MIB..=TIB))?,
        accelerator: section.get("accelerator", accelerator)?.unwrap_or_default(),
        software_dma: section.get("software_dma", flag)?.unwrap_or(false),
    })
}
