//! Changes to a module's parameters, written down before they are made, so that
//! even a sweep that was killed can be undone.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pmbench_schema::replace_file;
use serde::{Deserialize, Serialize};

use super::Module;

const FILE: &str = "leftover-parameters.json";

#[derive(Serialize, Deserialize)]
struct Change {
    module: String,
    parameter: String,
    before: String,
}

pub(crate) struct Changes {
    path: PathBuf,
    list: Vec<Change>,
}

impl Changes {
    pub(crate) fn open(results: &Path) -> Result<Self> {
        let path = results.join(FILE);
        let mut list = Vec::new();
        if path.exists() {
            list = pmbench_store::read_json(&path)
                .context("set the module's parameters by hand, and delete their list")?;
        }
        Ok(Self { list, path })
    }

    pub(super) fn set(&mut self, module: &Module, parameter: &str, value: &str) -> Result<()> {
        let before = module.read(parameter)?;
        if before == value {
            return Ok(());
        }
        self.list.push(Change { module: module.name.into(), parameter: parameter.into(), before });
        replace_file(&self.path, &serde_json::to_vec_pretty(&self.list)?)?;
        write(module, parameter, value)
    }

    /// Newest first. A module that has gone took its parameters along.
    pub(crate) fn undo(&mut self, sysfs: &Path) -> Vec<String> {
        let module = Module::loaded(sysfs);
        let undo = |Change { module: name, parameter, before }| {
            // The list may come from anyone, along with their results.
            let is_plain = parameter.chars().all(|c| c.is_ascii_lowercase() || c == '_');
            let module = module.as_ref().filter(|module| module.name == name && is_plain)?;
            write(module, &parameter, &before).err().map(|error| format!("{error:#}"))
        };
        let problems = self.list.drain(..).rev().filter_map(undo).collect();
        let _ = fs::remove_file(&self.path);
        problems
    }
}

fn write(module: &Module, parameter: &str, value: &str) -> Result<()> {
    let written = fs::write(module.path(parameter), format!("{value}\n"));
    written.with_context(|| {
        format!("cannot set `{parameter}` of {} to {value} (the kernel log says why)", module.name)
    })
}
