//! `[[collector]]`: the sensors beside CPU time.

use std::path::PathBuf;

use anyhow::Result;
use pmbench_collectors::Rapl;
use serde::Serialize;

use super::section::{Keys, Section};
use super::tree::Node;
use super::values::{choice, path};

pub(super) const KEYS: Keys = Keys("[[collector]]", &["kind", "root"]);
pub(super) const KINDS: &[&str] = &[Rapl::NAME];

#[derive(Clone, Debug, Serialize)]
pub(crate) enum Collector {
    Rapl { root: PathBuf },
}

impl Collector {
    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Rapl { .. } => Rapl::NAME,
        }
    }
}

pub(super) fn read(tables: &[Node]) -> Result<Vec<Collector>> {
    let mut collectors: Vec<Collector> = Vec::new();
    for table in tables {
        let section = Section::new(table, &KEYS)?;
        let kind = section.require("kind", choice(KINDS, |kind| kind))?;
        if collectors.iter().any(|earlier| earlier.kind() == kind) {
            return Err(section.error("kind", format!("a second `{kind}` collector; keep one")));
        }
        let root = section.get("root", path)?.unwrap_or_else(|| Rapl::DEFAULT_ROOT.into());
        collectors.push(Collector::Rapl { root });
    }
    Ok(collectors)
}
