//! Reads and writes a stored file as a whole.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use pmbench_schema::file::read_plain;
use pmbench_schema::replace_file;
use pmbench_schema::text::decode;
use pmbench_schema::units::{MIB, format_size};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The largest real JSON files, with the findings of a large campaign, have a few MiB.
const MAX_JSON_BYTES: u64 = 256 * MIB;

/// Refuses what [`read_json`] would refuse.
pub fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    let mut json = serde_json::to_vec_pretty(value)?;
    json.push(b'\n');
    ensure!(
        json.len() as u64 <= MAX_JSON_BYTES,
        "cannot write {}: it would be over the limit of {}; test less at a time",
        path.display(),
        format_size(MAX_JSON_BYTES)
    );
    replace_file(path, &json)
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    parse(&read_text(path)?, path)
}

pub(crate) fn read_text(path: &Path) -> Result<String> {
    log::debug!("reading {}", path.display());
    let bytes = read_plain(path, MAX_JSON_BYTES);
    let bytes = bytes.with_context(|| format!("cannot read {}", path.display()))?;
    decode(&bytes).with_context(|| damaged(path))
}

pub(crate) fn parse<T: DeserializeOwned>(text: &str, path: &Path) -> Result<T> {
    serde_json::from_str(text).with_context(|| damaged(path))
}

fn damaged(path: &Path) -> String {
    format!("{} is damaged; restore it from a copy", path.display())
}
