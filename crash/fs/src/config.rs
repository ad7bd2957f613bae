//! The config of a file system under test. `docs/crash-fs.md` describes each key.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_config::values::{choice, duration, flag, name, path, size, suggest, text};
use pmbench_config::{Keys, Section};
use pmbench_schema::ConfigSource;
use pmbench_schema::units::{GIB, MIB};
use pmbench_tester::Options;
use pmbench_trace::{SECTOR_BYTES, Sizes};
use pmbench_vm::Software;

const TOP: Keys = Keys("the top level", &["name", "fs", "vm", "crash"], advice);
const FS: Keys =
    Keys("[fs]", &["type", "promise", "format", "mount", "unmount", "fsck", "ignore_log"], advice);
const VM: Keys = Keys(
    "[vm]",
    &[
        "pm",
        "nvme",
        "sector",
        "kernel",
        "module_tree",
        "modules",
        "append",
        "programs",
        "vmlinux",
        "ram",
    ],
    advice,
);
const CRASH: Keys = Keys(
    "[crash]",
    &[
        "tests",
        "model",
        "strategy",
        "max_images",
        "seed",
        "timeout",
        "times",
        "trace_reads",
        "clean_guests",
    ],
    advice,
);
const MAX_IMAGES: usize = 32;
/// Linux maps persistent memory in steps of this size.
const STEP_BYTES: u64 = 2 * MIB;

pub(crate) struct Config {
    pub(crate) name: String,
    pub(crate) fs: FileSystem,
    pub(crate) software: Software,
    /// For its debugging information.
    pub(crate) vmlinux: Option<PathBuf>,
    pub(crate) ram_bytes: u64,
    pub(crate) sizes: Sizes,
    pub(crate) tests: Vec<String>,
    pub(crate) options: Options,
    pub(crate) timeout: Duration,
    pub(crate) compares_times: bool,
    pub(crate) traces_reads: bool,
    pub(crate) has_clean_guests: bool,
}

pub(crate) struct FileSystem {
    pub(crate) driver: Option<String>,
    /// Else every operation is atomic, and durable when it returns.
    pub(crate) needs_sync: bool,
    pub(crate) format: String,
    pub(crate) mount: String,
    pub(crate) unmount: String,
    pub(crate) fsck: Option<String>,
    pub(crate) ignored_log: Vec<String>,
}

fn advice(key: &str, here: &Keys) -> String {
    match [&TOP, &FS, &VM, &CRASH].iter().find(|table| table.1.contains(&key)) {
        Some(Keys(title, ..)) => format!("`{key}` belongs in {title}"),
        None if ["workload", "target", "sweep"].contains(&key) => {
            "this is a config for `pmbench sweep`; `pmbench init ext4-dax` writes one for crash tests".into()
        }
        None => suggest(key, here.1),
    }
}

/// Whether a file is TOML with an `[fs]` table.
pub fn is_config(path: &Path) -> bool {
    pmbench_config::has_key(path, "fs")
}

pub(crate) fn promise_name(needs_sync: bool) -> &'static str {
    if needs_sync { "sync" } else { "atomic" }
}

fn filled(value: &str) -> Result<String> {
    ensure!(!value.trim().is_empty(), "it is empty");
    text(value)
}

fn memory(least: u64, most: u64) -> impl Fn(&str) -> Result<u64> {
    move |value| {
        let bytes = size(least..=most)(value)?;
        ensure!(bytes.is_multiple_of(STEP_BYTES), "it must be a multiple of 2 MiB");
        Ok(bytes)
    }
}

fn sector(value: &str) -> Result<u64> {
    size(1..=u64::MAX)(value)
        .ok()
        .filter(|bytes| Sizes::SECTORS.contains(bytes))
        .context("give 512 or 4096")
}

impl Config {
    pub(crate) fn read(source: &ConfigSource) -> Result<Self> {
        let root = pmbench_config::tree(source)?;
        let top = Section::new(&root, &TOP)?;
        let (fs, vm, crash) =
            (top.table("fs", &FS)?, top.table("vm", &VM)?, top.table("crash", &CRASH)?);
        let fs = FileSystem::read(&fs)?;
        let medium =
            |key| Ok::<_, anyhow::Error>(vm.get(key, memory(STEP_BYTES, 256 * GIB))?.unwrap_or(0));
        let sizes = Sizes {
            pm: medium("pm")?,
            disk: medium("nvme")?,
            sector: vm.get("sector", sector)?.unwrap_or(SECTOR_BYTES),
        };
        if sizes.pm == 0 && sizes.disk == 0 {
            return Err(vm.error(
                "pm",
                "the guest has no device; set `pm`, `nvme` or both in [vm], as in pm = \"32MiB\"",
            ));
        }
        let stem = Path::new(&source.file).file_stem().unwrap_or_default().to_string_lossy();
        let is_set = |key| Ok::<_, anyhow::Error>(crash.get(key, flag)?.unwrap_or(false));
        let limits = Duration::from_secs(1)..=Duration::from_secs(86_400);
        Ok(Self {
            name: top
                .get("name", name)?
                .map_or_else(|| name(&stem).context("give the config a `name`"), Ok)?,
            fs,
            software: Software::read(&vm)?,
            vmlinux: vm.get("vmlinux", path)?,
            ram_bytes: vm
                .get("ram", memory(192 * MIB, 3 * GIB))?
                .unwrap_or(384 * MIB + (sizes.pm / 32).min(2 * GIB).next_multiple_of(STEP_BYTES)),
            sizes,
            tests: crash.list("tests", filled)?.unwrap_or_default(),
            options: Options::read(&crash, MAX_IMAGES)?,
            timeout: crash.get("timeout", duration(limits))?.unwrap_or(Duration::from_secs(30)),
            compares_times: is_set("times")?,
            traces_reads: is_set("trace_reads")?,
            has_clean_guests: is_set("clean_guests")?,
        })
    }
}

impl FileSystem {
    fn read(section: &Section) -> Result<Self> {
        let promise = section.get("promise", choice(&[false, true], promise_name))?;
        let remedy = "[fs] needs `promise`: \"atomic\" if every operation is atomic and durable, or \"sync\" if it is durable after a sync";
        Ok(Self {
            driver: section.get("type", name)?,
            needs_sync: promise.ok_or_else(|| section.error("promise", remedy))?,
            format: section.require("format", filled)?,
            mount: section.require("mount", filled)?,
            unmount: section.get("unmount", filled)?.unwrap_or("umount /mnt".into()),
            fsck: section.get("fsck", filled)?,
            ignored_log: section.list("ignore_log", filled)?.unwrap_or_default(),
        })
    }
}
