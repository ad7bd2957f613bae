//! `pmbench init`.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use pmbench_crash_guest::built_in_config;

use crate::{Outcome, c_library, output};

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum BuiltIn {
    /// A sweep of the current file system, tmpfs and mapped memory, in under a minute
    Quick,
    /// A sweep of psync, libaio and io_uring over queue depths, on any file system
    Engines,
    /// A sweep of the cost of creating, examining and removing a file, with its fio job file
    Metadata,
    /// A sweep of SQLite and RocksDB over file systems and threads
    Databases,
    /// A sweep of NOVA and ext4-DAX with each mitigation strategy, local and remote; without PM, it
    /// runs on emulated Optane
    Nova,
    /// A sweep of the bandwidth and latency of device DAX over the number of jobs; without PM, it
    /// runs on emulated Optane
    Overload,
    /// A sweep of ext4 on PM and on NVMe, for bandwidth and busy CPUs
    PmAndNvme,
    /// A sweep of OdinFS, ZFS with its log on PM, dm-writecache, and ext4 on NVMe
    CrossMedia,
    /// A sweep of the latency of CXL memory and of DRAM, alone and under load
    Cxl,
    /// A sweep that measures power and energy with simulated meters
    SimulatedLab,
    /// A sweep of overload and of each mitigation strategy, on emulated Optane; it runs anywhere
    Mitigation,
    /// A sweep that accounts and pins the writers to emulated Optane
    Accounting,
    /// A sweep of the mitigation strategies over block sizes
    AccessSizes,
    /// A sweep of the PM ring buffer over its committers and alignment
    Ring,
    /// A sweep of stock ext4-DAX with each strategy of the kernel module, for `sweep --vm`
    Vm,
    /// Crash tests of ext4 with DAX, on the stock kernel
    Ext4Dax,
    /// Crash tests of ext4 with DAX and metadata checksums, where a torn sector does harm
    Ext4DaxChecksums,
    /// Crash tests of XFS with DAX
    XfsDax,
    /// Crash tests of ext4 on an NVMe disk
    Ext4Nvme,
    /// Crash tests of XFS on an NVMe disk
    XfsNvme,
    /// Crash tests of btrfs on an NVMe disk
    BtrfsNvme,
    /// Crash tests of F2FS on an NVMe disk
    F2fsNvme,
    /// Crash tests of ext4 on an NVMe disk, with its journal on PM
    Ext4PmJournal,
    /// Crash tests of NOVA, with your module or kernel
    NovaCrash,
    /// Crash tests of NOVA-Fortis, with your module or kernel
    NovaFortis,
    /// Crash tests of PMFS, with your module or kernel
    Pmfs,
    /// Crash tests of WineFS, with your module or kernel
    Winefs,
    /// A test file to fill in for your own program, for `crash app` and `crash fuzz`
    Program,
    /// A test file for SQLite on a real file system, for `crash app --on`
    Bank,
    /// The header pmbench.h, with the optional annotations for crash tests of C and C++
    Header,
    /// The folder pm_mitigation/, with the source of the kernel module
    KernelModule,
    /// The folder pmbench-mitigation/, with the mitigation library and its header for C and C++
    MitigationLibrary,
}

pub(crate) fn run(name: BuiltIn) -> Result<Outcome> {
    macro_rules! config {
        ($file:literal) => {
            ("sweep", $file, include_str!(concat!("../configs/", $file)))
        };
        (crash $name:literal) => {
            ("crash fs", concat!($name, ".toml"), built_in_config($name).unwrap_or_default())
        };
    }
    let (command, file, text) = match name {
        BuiltIn::Quick => config!("quick.toml"),
        BuiltIn::Engines => config!("engines.toml"),
        BuiltIn::Metadata => config!("metadata.toml"),
        BuiltIn::Databases => config!("databases.toml"),
        BuiltIn::Nova => config!("nova.toml"),
        BuiltIn::Overload => config!("overload.toml"),
        BuiltIn::PmAndNvme => config!("pm-and-nvme.toml"),
        BuiltIn::CrossMedia => config!("cross-media.toml"),
        BuiltIn::Cxl => config!("cxl.toml"),
        BuiltIn::SimulatedLab => config!("simulated-lab.toml"),
        BuiltIn::Mitigation => config!("mitigation.toml"),
        BuiltIn::Accounting => config!("accounting.toml"),
        BuiltIn::AccessSizes => config!("access-sizes.toml"),
        BuiltIn::Ring => config!("ring.toml"),
        BuiltIn::Vm => config!("vm.toml"),
        BuiltIn::Ext4Dax => config!(crash "ext4-dax"),
        BuiltIn::Ext4DaxChecksums => config!(crash "ext4-dax-checksums"),
        BuiltIn::XfsDax => config!(crash "xfs-dax"),
        BuiltIn::Ext4Nvme => config!(crash "ext4-nvme"),
        BuiltIn::XfsNvme => config!(crash "xfs-nvme"),
        BuiltIn::BtrfsNvme => config!(crash "btrfs-nvme"),
        BuiltIn::F2fsNvme => config!(crash "f2fs-nvme"),
        BuiltIn::Ext4PmJournal => config!(crash "ext4-pm-journal"),
        BuiltIn::NovaCrash => config!(crash "nova-crash"),
        BuiltIn::NovaFortis => config!(crash "nova-fortis"),
        BuiltIn::Pmfs => config!(crash "pmfs"),
        BuiltIn::Winefs => config!(crash "winefs"),
        BuiltIn::Program => ("crash app", "program.toml", include_str!("../configs/program.toml")),
        BuiltIn::Bank => ("crash app", "bank.toml", include_str!("../configs/bank.toml")),
        BuiltIn::KernelModule => return module(),
        BuiltIn::MitigationLibrary => return c_library::write(),
        BuiltIn::Header => ("", "pmbench.h", include_str!("../crash/annotate/pmbench.h")),
    };
    let mut files = vec![(file, text)];
    if matches!(name, BuiltIn::Metadata) {
        files.push(("metadata.fio", include_str!("../configs/metadata.fio")));
    }
    for (at, (file, text)) in files.iter().enumerate() {
        // A config is of no use without its job file.
        let take_back =
            |_: &_| files[..at].iter().for_each(|(file, _)| drop(fs::remove_file(file)));
        write_new(file, text).inspect_err(take_back)?;
    }
    let next = match name {
        BuiltIn::Header => "include it in your program".into(),
        BuiltIn::Program => format!("put your commands in, and run pmbench {command} {file}"),
        BuiltIn::Bank => format!("pmbench {command} {file} --on ext4-nvme"),
        BuiltIn::Vm => format!("pmbench {command} {file} --vm"),
        _ => format!("pmbench {command} {file}"),
    };
    let written = Vec::from_iter(files.iter().map(|(file, _)| *file)).join(" and ");
    output::result(format_args!("Wrote {written}. Next: {next}"))?;
    Ok(Outcome::Fine)
}

fn write_new(file: &str, text: &str) -> Result<()> {
    match File::create_new(file) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{file} exists, and is never overwritten; rename it to get a fresh one")
        }
        created => created.and_then(|mut created| {
            created.write_all(text.as_bytes()).inspect_err(|_| drop(fs::remove_file(file)))
        }),
    }
    .with_context(|| format!("cannot write {file} (change to a folder that you can write to)"))
}

fn module() -> Result<Outcome> {
    const FOLDER: &str = "pm_mitigation";
    fs::create_dir(FOLDER).with_context(|| {
        format!("cannot create {FOLDER} (pmbench never overwrites an existing folder)")
    })?;
    for (name, text) in
        pmbench_runner::MODULE_SOURCES.iter().filter(|(name, _)| !name.contains('/'))
    {
        fs::write(format!("{FOLDER}/{name}"), text)
            .with_context(|| format!("cannot write to {FOLDER}"))?;
    }
    output::result(format_args!("Wrote {FOLDER}/. Next: make -C {FOLDER}")).map(|()| Outcome::Fine)
}
