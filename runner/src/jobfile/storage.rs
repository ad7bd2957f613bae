//! A job's files held against this machine: their file systems, and the leave to write to devices.

use std::path::PathBuf;

use anyhow::{Context, Result};
use pmbench_fio::{Change, Effect, Files, Named, device_kind};

use crate::host::{DeviceKind, Host};
use crate::target::{Directory, ExpendableDevice, Found};

pub(super) struct Storage {
    pub(super) files: Files,
    /// The file systems that the job works on.
    pub(super) folders: Vec<Directory>,
    /// The devices that it overwrites.
    pub(super) given_up: Vec<ExpendableDevice>,
}

impl Storage {
    /// Looks, and changes nothing. The error gives the cause and the remedy.
    pub(super) fn open(files: Files, host: &Host, expendable: &[PathBuf]) -> Result<Self> {
        let mut folders = Vec::new();
        for folder in &files.folders {
            folders.push(Directory::open(&folder.path, folder.gets_new_files, None, host)?);
        }
        let mut given_up = Vec::new();
        for change in &files.changes {
            let kind = match device_kind(&change.path) {
                Some(pmbench_fio::DeviceKind::Block) => DeviceKind::Block,
                Some(pmbench_fio::DeviceKind::Char) => DeviceKind::Char,
                None => continue,
            };
            let device = Found::new(&change.path, kind, host).and_then(|it| it.permit(expendable));
            given_up.push(device.with_context(|| objection(change))?);
        }
        Ok(Self { files, folders, given_up })
    }

    pub(super) fn log(&self, job: &str) {
        for named in &self.files.named {
            match named {
                Named::Own { parent, name } => log::info!(
                    "{job}: {name} is not in {}, so it is made in a folder of pmbench's own there",
                    parent.display()
                ),
                Named::Existing { path, .. } | Named::Device(path) => {
                    log::info!("{job}: {} exists, and is used in place", path.display());
                }
            }
        }
    }
}

/// Where a device may come to no harm, the way out that keeps its data is said first.
fn objection(Change { path, effect, cause }: &Change) -> String {
    let path = path.display();
    match effect {
        Effect::Overwritten | Effect::Appended => format!("{cause} writes to {path}"),
        Effect::Possible => format!("{cause}, may reach {path}; remove it if you can"),
        Effect::InCommand => format!(
            "{cause} names {path}; if the command only reads it, move the command into a script"
        ),
    }
}
