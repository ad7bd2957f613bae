//! `[stand_in]`: a second experiment within a sweep config, for machines without PM.

use anyhow::Result;

use crate::overrides::{apply_as, entry};
use crate::tree::{Node, Value};

pub const STAND_IN: &str = "stand_in";
/// The stand-in changes single keys of these tables.
const CHANGED_TABLES: [&str; 2] = ["workload", "sweep"];
/// Of these it has its own, or none.
const REPLACED_TABLES: [&str; 3] = ["target", "report", "figure"];

/// What follows `stand_in.` in an argument of `--set`.
pub fn stand_in_setting(argument: &str) -> Option<&str> {
    argument.trim_start().strip_prefix(STAND_IN)?.strip_prefix('.')
}

/// The config that `[stand_in]` describes, if `file` has that table.
///
/// `file` must be without any `--set`, since those go on top of the stand-in's own keys. One that
/// starts with `stand_in.` has the last word.
pub fn stand_in_tree(file: &Node, overrides: &[String]) -> Result<Option<Node>> {
    let Some(stand_in) = file.get(STAND_IN) else { return Ok(None) };
    let mut root = file.clone();
    if let Value::Table(entries) = &mut root.value {
        entries.retain(|(key, _)| key != STAND_IN && !REPLACED_TABLES.contains(&key.as_str()));
    }
    for table in REPLACED_TABLES {
        if let Some(own) = stand_in.get(table) {
            *entry(&mut root, table, &own.origin)? = own.clone();
        }
    }
    for table in CHANGED_TABLES {
        if let Some(changes) = stand_in.get(table) {
            change(entry(&mut root, table, &changes.origin)?, changes)?;
        }
    }

    for argument in overrides {
        let table = argument.split(['.', '=']).next().unwrap_or_default().trim();
        if table != "target" && table != STAND_IN {
            apply_as(&mut root, argument, argument)?;
        }
    }
    for argument in overrides {
        // `enabled` says whether the stand-in runs, and is no key of what it runs.
        match stand_in_setting(argument) {
            Some(setting) if !setting.starts_with("enabled") => {
                apply_as(&mut root, setting, argument)?;
            }
            _ => {}
        }
    }
    Ok(Some(root))
}

fn change(table: &mut Node, changes: &Node) -> Result<()> {
    let Value::Table(entries) = &changes.value else {
        // Whoever reads the table says that this is none.
        *table = changes.clone();
        return Ok(());
    };
    for (key, node) in entries {
        *entry(table, key, &node.origin)? = node.clone();
    }
    Ok(())
}
