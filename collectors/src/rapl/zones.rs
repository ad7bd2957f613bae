//! Finding the zones, and deciding which of them add up without overlap.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::counter::Counter;

pub(super) struct Zone {
    /// By the zones' `name` files, as in `package-1/dram`. The numbers in the
    /// folder names say nothing about sockets.
    pub(super) name: String,
    pub(super) counter: Counter,
    pub(super) in_total: bool,
}

pub(super) fn discover(root: &Path) -> Result<Vec<Zone>> {
    let mut folders = BTreeMap::new();
    collect(root, 3, &mut folders);

    let mut named = BTreeMap::new();
    for (id, folder) in &folders {
        let mut name = read_name(folder)?;
        if let Some(parent) = folders.get(&id[..id.len() - 1]) {
            name = format!("{}/{name}", read_name(parent)?);
        }
        named.entry(name).or_insert_with(|| Counter::new(folder));
    }

    let mut zones: Vec<Zone> = Vec::new();
    for (name, counter) in named {
        // A package includes its core and uncore zones, but not its DRAM.
        let leaf = name.rsplit('/').next().unwrap_or_default();
        let in_total = leaf.starts_with("package-") || leaf == "dram";
        let zone = Zone { name, counter, in_total };
        match zones.iter().find(|earlier| mirrors(earlier, &zone)) {
            Some(earlier) => {
                log::info!("passing over the RAPL zone {}: it mirrors {}", zone.name, earlier.name)
            }
            None => zones.push(zone),
        }
    }
    // psys overlaps everything, so it counts only where it is all there is.
    if !zones.iter().any(|zone| zone.in_total) {
        zones.retain(|zone| zone.name.starts_with("psys"));
        zones.iter_mut().take(1).for_each(|zone| zone.in_total = true);
    }
    Ok(zones)
}

/// Maps `intel-rapl:N[:M]` to its folder. A child may be listed at the top,
/// inside its parent, or both; `intel-rapl-mmio` repeats the packages.
fn collect(folder: &Path, depth: u32, found: &mut BTreeMap<Vec<u32>, PathBuf>) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        let numbers = name.strip_prefix("intel-rapl:");
        let id = numbers.and_then(|id| id.split(':').map(|part| part.parse().ok()).collect());
        if depth > 1 && (id.is_some() || name == "intel-rapl") {
            collect(&entry.path(), depth - 1, found);
        }
        if let Some(id) = id {
            found.entry(id).or_insert_with(|| entry.path());
        }
    }
}

fn read_name(folder: &Path) -> Result<String> {
    let path = folder.join("name");
    let name = fs::read_to_string(&path).with_context(|| {
        format!("cannot read {} (is `root` a powercap folder?)", path.display())
    })?;
    Ok(name.trim().to_owned())
}

/// On some AMD CPUs every die shows the socket's one counter. A mirror's value
/// lies between two readings of the original; by chance, another counter's
/// does not.
fn mirrors(a: &Zone, b: &Zone) -> bool {
    fn without_die(zone: &Zone) -> Option<(&str, &str)> {
        let (package, rest) = zone.name.split_once("-die-")?;
        Some((package, rest.trim_start_matches(|c: char| c.is_ascii_digit())))
    }
    let between = || match [a, b, a].map(|zone| zone.counter.raw_uj()) {
        [Ok(before), Ok(other), Ok(after)] => other > 0 && (before..=after).contains(&other),
        _ => false,
    };
    // The second try covers a wrap during the first.
    without_die(a).is_some() && without_die(a) == without_die(b) && (between() || between())
}
