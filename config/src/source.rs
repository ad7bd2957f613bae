//! A config file, read into the form in which a manifest stores it.

use std::path::Path;

use anyhow::{Context, Result};
use pmbench_schema::ConfigSource;
use pmbench_schema::text::{decode, read_small_bytes};

use crate::{Node, apply, parse};

/// The top level of a sweep config. The analysis reads the last two, also within `stand_in`, and
/// the runner the rest.
pub const SWEEP_TABLES: &[&str] =
    &["name", "workload", "sweep", "target", "collector", "vm", "stand_in", "report", "figure"];

pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    log::info!("reading the config {}", path.display());
    let failure =
        || format!("cannot read the config {} (`pmbench init` writes one)", path.display());
    read_small_bytes(path).with_context(failure)
}

pub fn toml_source(file: String, bytes: &[u8], overrides: &[String]) -> Result<ConfigSource> {
    let text = decode(bytes).context(file.clone())?;
    Ok(ConfigSource { file, text, overrides: overrides.into(), ..ConfigSource::default() })
}

/// Without a file, the config is empty but for `overrides`.
pub fn read_source(path: Option<&Path>, overrides: &[String]) -> Result<ConfigSource> {
    match path {
        Some(path) => toml_source(path.display().to_string(), &read_bytes(path)?, overrides),
        None => toml_source(String::new(), &[], overrides),
    }
}

/// The file with all of its `--set`s.
pub fn tree(source: &ConfigSource) -> Result<Node> {
    let mut root = parse(&source.file, &source.text)?;
    source.overrides.iter().try_for_each(|argument| apply(&mut root, argument))?;
    Ok(root)
}

/// Whether a file is TOML with that key at its top level, which tells what it is for.
pub fn has_key(path: &Path, key: &str) -> bool {
    read_source(Some(path), &[]).and_then(|source| tree(&source)).is_ok_and(|root| root.has(key))
}
