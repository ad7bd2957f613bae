//! Says whether result folders are the parts of one piece of work.

use anyhow::{Error, Result, anyhow, bail, ensure};
use pmbench_schema::{History, Shard};

use crate::Stored;

/// Fails unless all were made by the same versions, with the same set-up. `differences` names
/// what differs between the set-ups of two parts.
pub fn check_alike<M: AsRef<History>>(
    parts: &[&Stored<M>],
    differences: impl Fn(&Stored<M>, &Stored<M>) -> Result<Vec<String>>,
) -> Result<()> {
    let [first, others @ ..] = parts else { bail!("name the result folders to merge") };
    for other in others {
        let mut differences = differences(first, other)?;
        differences.extend(first.manifest.as_ref().differences(other.manifest.as_ref()));
        if !differences.is_empty() {
            return Err(mismatch(first, other, &differences.join(" and ")));
        }
    }
    Ok(())
}

/// The error for two parts that differ in `what`.
pub fn mismatch<M>(one: &Stored<M>, other: &Stored<M>, what: &str) -> Error {
    anyhow!(
        "{} and {} are mismatched: they differ in {what}; run one of them again, or show each by `pmbench report`",
        one.path.display(),
        other.path.display()
    )
}

/// Fails unless each shard is there once. A folder that is no shard stands for all.
pub fn check_shards<M>(parts: &[&Stored<M>]) -> Result<()> {
    let name = |part: &Stored<M>| match part.header.shard {
        Some(shard) => format!("{} (shard {shard})", part.path.display()),
        None => format!("{} (not a shard)", part.path.display()),
    };
    let count = |part: &Stored<M>| part.header.shard.map_or(1, Shard::count);
    let Some(first) = parts.first() else { return Ok(()) };
    if let Some(other) = parts.iter().find(|other| count(other) != count(first)) {
        bail!(
            "{} and {} are mismatched: they are split differently; merge the shards of one split",
            name(first),
            name(other)
        );
    }
    let (mut problems, mut missing) = (Vec::new(), Vec::new());
    for wanted in Shard::all(count(first)) {
        let holds_it = |part: &&&Stored<M>| part.header.shard.is_none_or(|shard| shard == wanted);
        let holders = Vec::from_iter(parts.iter().filter(holds_it).map(|part| name(part)));
        match holders.len() {
            0 => missing.push(wanted.to_string()),
            1 => {}
            _ => {
                problems.push(format!("doubled: {}; give only one of them", holders.join(" and ")))
            }
        }
    }
    if !missing.is_empty() {
        problems.push(format!("missing: shard {}; run or add what is missing", missing.join(", ")));
    }
    ensure!(problems.is_empty(), "cannot merge these shards\n  {}", problems.join("\n  "));
    Ok(())
}
