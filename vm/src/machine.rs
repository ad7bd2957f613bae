//! QEMU's command line, and its process.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use nix::sys::prctl;
use nix::sys::signal::Signal;

use crate::{DeviceKind, Guest, find_program};

pub(crate) const INITRAMFS: &str = "initramfs";
pub(crate) const CONSOLE: &str = "console";
pub(crate) const ERRORS: &str = "errors";
const QEMU: &str = "qemu-system-x86_64";
/// Linux adds memory in sections of this size.
const SECTION_MIB: u64 = 128;

/// Dropping it ends QEMU, and so does the end of the thread that started it.
pub(crate) struct Machine(pub(crate) Child);

impl Machine {
    /// `folder` has the initramfs, and gets the logs and the disks. Standard
    /// output is the guest's second serial port.
    pub(crate) fn start(guest: &Guest, folder: &Path, with_kvm: bool) -> Result<Self> {
        let qemu = find_program(QEMU).with_context(|| {
            format!("{QEMU} is missing; install qemu-system-x86, or run setup/guest")
        })?;
        let image = guest.kernel.image.canonicalize();
        let image = image
            .with_context(|| format!("cannot read the kernel {}", guest.kernel.image.display()))?;
        let mut command = Command::new(qemu);
        // No option then holds a path, in which a comma would start another.
        command
            .current_dir(folder)
            .args(options(guest, folder, with_kvm)?.iter().flat_map(|line| line.split(' ')));
        // Warnings go to the console too, and a panic ends QEMU.
        let line = format!(
            "console=ttyS0 loglevel=5 panic=-1 oops=panic numa_balancing=disable {}",
            guest.append
        );
        command.arg("-kernel").arg(image).args(["-initrd", INITRAMFS, "-append", line.trim_end()]);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(folder.join(ERRORS))?)
            .process_group(0);
        #[allow(unsafe_code)]
        // SAFETY: the closure makes one system call, which is safe after a fork.
        unsafe {
            command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGKILL)?))
        };
        command.spawn().map(Self).with_context(|| format!("cannot start {QEMU}"))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn options(guest: &Guest, folder: &Path, with_kvm: bool) -> Result<Vec<String>> {
    let mebibytes = |bytes: u64| bytes.div_ceil(1 << 20).next_multiple_of(SECTION_MIB);
    let (cores, node_mib) = (guest.cpus.div_ceil(2), mebibytes(guest.memory_bytes / 2));
    let mut options = vec![
        "-nodefaults -no-user-config -display none -no-reboot -machine pc,nvdimm=on".into(),
        if with_kvm { "-accel kvm -cpu host" } else { "-accel tcg -cpu max,la57=off" }.into(),
        format!("-smp {},sockets=2,cores={cores},threads=1", 2 * cores),
        format!("-serial file:{CONSOLE} -chardev stdio,id=out,signal=off -serial chardev:out"),
    ];
    for node in 0..2 {
        let (first, last) = (node * cores, (node + 1) * cores - 1);
        options.push(format!("-object memory-backend-ram,id=node{node},size={node_mib}M"));
        options.push(format!("-numa node,nodeid={node},cpus={first}-{last},memdev=node{node}"));
    }
    let mut most_mib = 2 * node_mib + SECTION_MIB;
    for (slot, device) in guest.slots() {
        let (mib, node) = (mebibytes(device.bytes), device.node);
        if device.kind == DeviceKind::Nvme {
            File::create(folder.join(format!("disk-{slot}")))?.set_len(mib << 20)?;
            options.push(format!(
                "-drive file=disk-{slot},format=raw,if=none,cache=unsafe,id=disk{slot}"
            ));
            // A root bus of its own is what gives a PCI device a node.
            options.push(format!(
                "-device pxb,id=bus{slot},bus_nr={},numa_node={node},bus=pci.0",
                16 + 2 * slot
            ));
            options.push(format!(
                "-device nvme,drive=disk{slot},serial=disk-{slot},bus=bus{slot},addr=1"
            ));
        } else {
            most_mib += mib;
            options.push(format!("-object memory-backend-ram,id=pm{slot},size={mib}M"));
            options.push(format!("-device nvdimm,memdev=pm{slot},slot={slot},node={node}"));
        }
    }
    options.push(format!(
        "-m {}M,slots={},maxmem={most_mib}M",
        2 * node_mib,
        guest.devices.len() + 1
    ));
    Ok(options)
}
