//! The configs that come with pmbench.

use std::path::Path;

use anyhow::{Result, bail};
use pmbench_config::values::suggest;
use pmbench_schema::ConfigSource;

macro_rules! configs {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../configs/crash/", $name, ".toml")))),*]
    };
}
const BUILT_IN: [(&str, &str); 12] = configs![
    "ext4-nvme",
    "xfs-nvme",
    "btrfs-nvme",
    "f2fs-nvme",
    "ext4-dax",
    "ext4-dax-checksums",
    "xfs-dax",
    "ext4-pm-journal",
    "nova",
    "nova-fortis",
    "pmfs",
    "winefs"
];

/// `pmbench init nova` writes a sweep, so it calls the crash config `nova-crash`.
pub fn built_in_config(name: &str) -> Option<&'static str> {
    let name = if name == "nova-crash" { "nova" } else { name };
    BUILT_IN.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}

/// `name` is a file, or else a built-in config. `overrides` are the arguments of `--set`.
pub fn read_config(name: &Path, overrides: &[String]) -> Result<ConfigSource> {
    let text = name.to_string_lossy();
    if name.is_file() || text.contains(['/', '.']) {
        return pmbench_config::read_source(Some(name), overrides);
    }
    let Some(config) = built_in_config(&text) else {
        let advice = suggest(&text, &BUILT_IN.map(|(name, _)| name));
        bail!(
            "no file and no built-in config is called {text:?}; {advice}; `pmbench init \
             ext4-nvme` writes a config to start from"
        );
    };
    pmbench_config::toml_source(text.into(), config.as_bytes(), overrides)
}
