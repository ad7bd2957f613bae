//! The config of a file system under test. `docs/reference/crash/file-systems.md` describes each
//! key.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_config::values::{choice, duration, flag, name, number, path, size, suggest, text};
use pmbench_config::{Keys, Section};
use pmbench_schema::ConfigSource;
use pmbench_schema::units::{GIB, MIB, format_size};
use pmbench_tester::Options;
use pmbench_trace::{SECTOR_BYTES, Sizes};
use pmbench_vm::{Module, Software};
use strum::VariantArray;
use xxhash_rust::xxh3::Xxh3Default;

use crate::Field;

const TOP: Keys = Keys("the top level", &["name", "fs", "vm", "crash"], advice);
const FS: Keys = Keys(
    "[fs]",
    &["type", "promise", "format", "mount", "unmount", "fsck", "ignore_log", "ignore_fields"],
    advice,
);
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
        "crashes",
    ],
    advice,
);
const MAX_IMAGES: usize = 32;
const MAX_RAM_BYTES: u64 = 3 * GIB;
/// What QEMU takes itself, mostly for translated code.
const QEMU_BYTES: u64 = 256 * MIB;
/// Linux maps persistent memory in steps of this size.
const STEP_BYTES: u64 = 2 * MIB;

pub struct Config {
    pub name: String,
    pub fs: FileSystem,
    pub(crate) software: Software,
    /// For its debugging information.
    pub(crate) vmlinux: Option<PathBuf>,
    /// None unless the config says it.
    pub(crate) ram_bytes: Option<u64>,
    pub sizes: Sizes,
    pub tests: Vec<String>,
    pub options: Options,
    pub timeout: Duration,
    pub compares_times: bool,
    pub(crate) traces_reads: bool,
    pub(crate) has_clean_guests: bool,
    /// How many follow each other; all but the first are within a recovery.
    pub crashes: usize,
}

/// The files of the code under test.
pub struct Code {
    pub kernel: PathBuf,
    /// The files that may have debugging information.
    pub(crate) debug_files: Vec<PathBuf>,
}

pub struct FileSystem {
    pub(crate) driver: Option<String>,
    /// Else every operation is atomic, and durable when it returns.
    pub needs_sync: bool,
    pub(crate) format: String,
    pub(crate) mount: String,
    pub(crate) unmount: String,
    pub(crate) fsck: Option<String>,
    pub(crate) ignored_log: Vec<String>,
    pub ignored_fields: Vec<Field>,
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

pub fn promise_name(needs_sync: bool) -> &'static str {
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
    pub fn read(source: &ConfigSource) -> Result<Self> {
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
            ram_bytes: vm.get("ram", memory(192 * MIB, MAX_RAM_BYTES))?,
            sizes,
            tests: crash.list("tests", filled)?.unwrap_or_default(),
            options: Options::read(&crash, MAX_IMAGES)?,
            timeout: crash.get("timeout", duration(limits))?.unwrap_or(Duration::from_secs(30)),
            compares_times: is_set("times")?,
            traces_reads: is_set("trace_reads")?,
            has_clean_guests: is_set("clean_guests")?,
            crashes: crash.get("crashes", number(1..=8))?.unwrap_or(2),
        })
    }

    /// For a guest that has so many bytes of a program's files. It holds them twice while it boots.
    pub(crate) fn ram_bytes(&self, cargo_bytes: u64) -> u64 {
        let usual = 384 * MIB + (self.sizes.pm / 32).min(2 * GIB) + 3 * cargo_bytes;
        self.ram_bytes.unwrap_or(usual.next_multiple_of(STEP_BYTES).min(MAX_RAM_BYTES))
    }

    /// Whether the guests that recover note which lines of PM they read.
    pub(crate) fn watches_reads(&self) -> bool {
        self.options.strategy.needs_reads() && self.sizes.pm > 0
    }

    /// One for each CPU, unless their guests would not fit into the free memory.
    pub fn default_jobs(&self, cargo_bytes: u64) -> usize {
        let media_bytes = (self.sizes.pm + self.sizes.disk).min(GIB);
        let guest_bytes = self.ram_bytes(cargo_bytes) + QEMU_BYTES + media_bytes;
        let free_bytes = pmbench_host::available_memory();
        let cpus = pmbench_host::usable_cpu_count();
        // A job has one guest that traces, and one that recovers.
        free_bytes.map_or(cpus, |bytes| (bytes / (2 * guest_bytes)) as usize).clamp(1, cpus)
    }

    /// Finds the kernel and the modules. Relative paths start at `folder`.
    pub fn code(&self, folder: &Path) -> Result<Code> {
        let guest = self.software.guest(folder)?;
        let file = |module: &Module| match module {
            Module::Required(name, _) if name.contains(".ko") => Some(name.into()),
            _ => None,
        };
        let vmlinux = self.vmlinux.as_ref().map(|file| folder.join(file));
        let debug_files = guest.modules.iter().filter_map(file).chain(vmlinux).collect();
        Ok(Code { kernel: guest.kernel.image, debug_files })
    }

    /// The guest's devices, for a report.
    pub fn describe_guest(&self, qemu: Option<&str>) -> String {
        let devices = [("PM", self.sizes.pm), ("NVMe", self.sizes.disk)];
        let present = devices.into_iter().filter(|&(_, bytes)| bytes > 0);
        let devices = Vec::from_iter(
            present.map(|(name, bytes)| format!("{} of emulated {name}", format_size(bytes))),
        );
        let qemu = qemu.unwrap_or("of an unknown version");
        format!("QEMU {qemu}, one CPU, {}", devices.join(" and "))
    }
}

impl Code {
    /// It changes when one of the files is built anew.
    pub fn digest(&self) -> Result<String> {
        let mut hasher = Xxh3Default::new();
        for file in self.debug_files.iter().chain([&self.kernel]) {
            let remedy =
                || format!("cannot read {}; build it, or correct its path in [vm]", file.display());
            hasher.update(&std::fs::read(file).with_context(remedy)?);
        }
        Ok(format!("{:032x}", hasher.digest128()))
    }
}

impl FileSystem {
    /// Whether `type`, or the `-t` of `mount`, has that name in any case.
    pub fn is_called(&self, name: &str) -> bool {
        let mounted = self.mount.split_whitespace().skip_while(|&word| word != "-t").nth(1);
        [self.driver.as_deref(), mounted]
            .into_iter()
            .flatten()
            .any(|own| own.eq_ignore_ascii_case(name))
    }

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
            ignored_fields: section
                .list("ignore_fields", choice(Field::VARIANTS, Field::name))?
                .unwrap_or_default(),
        })
    }
}
