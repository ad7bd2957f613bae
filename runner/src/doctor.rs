//! What this machine can measure, and how to get the rest.

use std::path::{Path, PathBuf};
use std::time::Duration;

use pmbench_accounting::{Accountant, Options, Scope, Source};
use pmbench_collectors::{CpuTime, Ipmctl, PerfCounters};
use pmbench_host::find_program;
use pmbench_mitigation::{Isa, Store};
use pmbench_profile::{PERIOD_NS, Profiler};
use pmbench_schema::units::{format_duration, format_size_roughly};

use crate::config::RaplSource;
use crate::host::{Device, Host, NodeKind, entries, file_name};
use crate::module::{Module, OURS};
use crate::sensors::open_rapl;
use crate::target::{FileSystem, NO_CXL_NODE};

/// The topic of the check for QEMU, busybox and a kernel.
pub const GUEST_TOPIC: &str = "guest for --vm";

/// One ability of the machine.
pub struct Check {
    pub topic: String,
    /// What there is or, as the error, what is missing and how to get it.
    pub outcome: Result<String, String>,
}

/// Only looks; it needs no privileges and changes nothing.
pub fn examine_machine() -> Vec<Check> {
    let host = Host::detect();
    let mut checks = vec![
        ("machine", Ok(machine(&host))),
        ("bare metal", bare_metal(&host)),
        ("CPU time", cpu_time()),
        ("RAPL", energy()),
        ("Powenetics", powenetics()),
        ("perf events", perf()),
        ("profile", profile()),
        ("account", accounting()),
        ("ipmctl", ipmctl()),
        ("fio", fio()),
        ("mapped engines", Ok(instructions())),
        ("remote NUMA", numa(&host)),
        ("CXL memory", nodes_without_cpus(&host)),
        ("PM (fsdax)", devices(&host, "class/block", Device::supports_dax, "fsdax")),
        ("PM (devdax)", devdax(&host)),
        ("formatting", formatting()),
        ("kernel mitigation", module(&host)),
        (GUEST_TOPIC, guest()),
    ];
    for fs in &FileSystem::ALL {
        let available = fs.ensure_available().map(|()| "available".into());
        checks.push((fs.mount_type, available.map_err(|error| error.to_string())));
    }
    checks.into_iter().map(|(topic, outcome)| Check { topic: topic.into(), outcome }).collect()
}

fn module(host: &Host) -> Result<String, String> {
    let loaded = Module::loaded(&host.sysfs).map(|module| format!("{} is loaded", module.name));
    loaded.ok_or(format!(
        "{OURS} is not loaded; `pmbench init kernel-module` writes its source, for make and insmod"
    ))
}

fn guest() -> Result<String, String> {
    let missing =
        ["qemu-system-x86_64", "busybox"].into_iter().find(|name| find_program(name).is_none());
    missing.map_or(Ok(()), |name| Err(format!("{name} is missing; run `pmbench setup`")))?;
    let kernel = pmbench_vm::Kernel::stock(None).map_err(|error| error.to_string())?;
    Ok(format!("QEMU, with {}", kernel.image.display()))
}

fn machine(Host { machine, .. }: &Host) -> String {
    format!(
        "{} CPUs ({}), {} of last-level cache, {} of memory, Linux {}",
        machine.cpus,
        machine.cpu,
        machine.cache_bytes.map_or("an unknown amount".into(), format_size_roughly),
        format_size_roughly(machine.memory_bytes),
        machine.kernel
    )
}

fn bare_metal(host: &Host) -> Result<String, String> {
    match &host.machine.governor {
        _ if host.machine.guest => Err(
            "this is a virtual machine, so results are marked as from a guest; use a physical one"
                .into(),
        ),
        Some(governor) => Ok(format!("yes, with the frequency governor {governor}")),
        None => Ok("yes".into()),
    }
}

fn cpu_time() -> Result<String, String> {
    CpuTime::open().map_err(|error| format!("{error:#}"))?;
    let tick = Duration::from_secs_f64(CpuTime::tick_seconds());
    Ok(format!("/proc/stat, in steps of {}", format_duration(tick)))
}

fn energy() -> Result<String, String> {
    let rapl = open_rapl(RaplSource::Auto, None).map_err(|error| format!("{error:#}"))?;
    Ok(rapl.channels().into_iter().map(|channel| channel.name).collect::<Vec<_>>().join(", "))
}

/// By its USB IDs; the port is not opened.
fn powenetics() -> Result<String, String> {
    let is_one = |port: &PathBuf| {
        let id =
            |name| std::fs::read_to_string(port.join("device/..").join(name)).unwrap_or_default();
        [id("idVendor").trim(), id("idProduct").trim()] == ["04d8", "000a"]
    };
    let found = entries("/sys/class/tty").into_iter().find(is_one);
    found.map(|port| format!("serial = \"/dev/{}\"", file_name(&port))).ok_or_else(|| {
        "none on USB; relays and PDUs are named in a config, and `pmbench init simulated-lab` needs no meter".into()
    })
}

fn perf() -> Result<String, String> {
    match &PerfCounters::open(&["cycles".into(), "context-switches".into()]).1[..] {
        [] => Ok("hardware and software events".into()),
        [_] => Ok("software events only; this machine shows no hardware counters".into()),
        [.., (_, error)] => Err(format!("{error:#}")),
    }
}

fn profile() -> Result<String, String> {
    let profiler = Profiler::open().map_err(|error| format!("{error:#}"))?;
    match profiler.kernel_problem() {
        Some(problem) => Err(problem.into()),
        None => Ok(format!("the whole machine, {:.0} samples a second", 1e9 / PERIOD_NS as f64)),
    }
}

fn accounting() -> Result<String, String> {
    let start =
        |scope| Accountant::start(&Options::new(scope)).map_err(|error| format!("{error:#}"));
    let (accountant, whom) = match start(Scope::Machine) {
        Ok(accountant) => (accountant, "the whole machine"),
        Err(_) => (start(Scope::Children)?, "your own processes"),
    };
    Ok(match accountant.source() {
        Source::Timer => format!("{whom}; {}", accountant.notes()[0]),
        source => format!("{whom}, with bytes from {}", source.name().to_uppercase()),
    })
}

fn ipmctl() -> Result<String, String> {
    let opened = Ipmctl::open(&[Ipmctl::NAME.into()], false, Duration::from_secs(10));
    opened.map(|_| "ipmctl lists PM modules".into()).map_err(|error| format!("{error:#}"))
}

fn fio() -> Result<String, String> {
    let found = find_program("fio").map(|path| path.display().to_string());
    found.ok_or(
        "job files run with the engines sync, psync and null; for the rest, install fio".into(),
    )
}

fn instructions() -> String {
    let stores: Vec<_> = Store::ALL.iter().filter(|s| s.is_supported()).map(|s| s.name()).collect();
    let isas: Vec<_> =
        Isa::ALL.iter().filter(|isa| isa.is_supported()).map(|isa| isa.name()).collect();
    format!("{} in {}", stores.join(", "), isas.join(", "))
}

fn numa(host: &Host) -> Result<String, String> {
    let usable = host.topology.nodes.iter().filter(|(_, node)| !node.cpus.is_empty());
    let nodes: Vec<_> =
        usable.map(|(id, node)| format!("node {id} has {} CPUs", node.cpus.len())).collect();
    if nodes.len() < 2 {
        return Err("only one NUMA node has CPUs for pmbench; `numa = \"remote\"` needs two".into());
    }
    Ok(nodes.join(", "))
}

fn nodes_without_cpus(Host { topology, .. }: &Host) -> Result<String, String> {
    let mut found = Vec::new();
    for (&id, node) in &topology.nodes {
        if node.kind == NodeKind::Socket || !node.has_memory {
            continue;
        }
        let near = topology
            .local_nodes(id)
            .map_or("an unknown socket".into(), |nodes| format!("node {}", nodes[0]));
        found.push(format!("node {id} is {}, local to {near}", node.kind.noun()));
    }
    if found.is_empty() {
        return Err(NO_CXL_NODE.into());
    }
    Ok(found.join("; "))
}

fn devdax(host: &Host) -> Result<String, String> {
    let is_usable =
        |dax: &Device| dax.devdax_alignment().is_some() && dax.devdax_obstacle().is_none();
    devices(host, "bus/dax/devices", is_usable, "devdax").map_err(|none| {
        let mut with_memory =
            Device::all_dax(&host.sysfs).into_iter().filter(|it| it.size_bytes() > 0);
        with_memory.find_map(|dax| dax.devdax_obstacle()).unwrap_or(none)
    })
}

fn devices(
    host: &Host,
    class: &str,
    wanted: fn(&Device) -> bool,
    mode: &str,
) -> Result<String, String> {
    let describe = |entry: &Path| {
        let path = Path::new("/dev").join(file_name(entry));
        let device = Device::at(&host.sysfs, &path).filter(wanted)?;
        let node =
            device.numa_node().map_or("an unknown node".into(), |node| format!("node {node}"));
        let emulated = if device.is_emulated_pm() { ", emulated" } else { "" };
        let cxl = if device.is_cxl() { ", CXL" } else { "" };
        Some(format!(
            "{} ({} on {node}{cxl}{emulated})",
            path.display(),
            format_size_roughly(device.size_bytes())
        ))
    };
    let found: Vec<_> =
        entries(host.sysfs.join(class)).iter().filter_map(|entry| describe(entry)).collect();
    if found.is_empty() {
        return Err(format!(
            "none; make one with `ndctl create-namespace --mode={mode}`, \
             on real PM or after booting with `memmap=4G!4G`"
        ));
    }
    Ok(found.join(", "))
}

fn formatting() -> Result<String, String> {
    if nix::unistd::geteuid().is_root() {
        Ok("running as root; each device also needs `--format-device`".into())
    } else {
        Err("`device` targets need root; directories and memory do not".into())
    }
}
