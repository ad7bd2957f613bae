//! Device targets, on loop devices.

use std::fs::File;

use nix::sys::signal::Signal;

use pmbench_testing::disk::{Disk, Mount};
use pmbench_testing::{Lab, assert_mentions, number, shell};

/// A lab whose target `disk` is a fresh loop device with `settings`, and the
/// option that gives that device up.
fn lab_with_disk(settings: &str) -> (Lab, Disk, String) {
    let lab = Lab::new();
    let disk = Disk::new(&lab, "disk.img");
    lab.configure(&format!("[[target]]\nname = 'disk'\ndevice = '{}'\n{settings}", disk.path));
    let permission = format!("--format-device {}", disk.path);
    (lab, disk, permission)
}

#[test]
#[ignore = "needs root, mkfs.ext4 and mkfs.xfs"]
fn ext4_and_xfs_take_turns_on_one_device() {
    let (lab, disk, permission) = lab_with_disk("fs = 'ext4'\nmkfs_options = '-L ours'");
    let xfs =
        format!("[[target]]\nname = 'x'\ndevice = '{}'\nfs = 'xfs'\nengine = 'nt'\n", disk.path);
    lab.write("test.toml", lab.read("test.toml") + &xfs);
    lab.sweep(&format!("{permission} --set sweep.repetitions=2 --set workload.direct=true"))
        .expect(0, &[]);
    assert_eq!(lab.runs().len(), 4);
    for run in lab.runs() {
        let expected = if run["target"] == "x" { ["xfs", "shared"] } else { ["ext4", ""] };
        assert!(
            [&run["fs"], &run["mapping"]] == expected && number(&run, "bytes") > 0.0,
            "{run:?}"
        );
    }
    assert_eq!(shell(&format!("blkid -p -o value -s TYPE {}", disk.path)), lab.runs()[3]["fs"]);
    assert!(!disk.is_mounted());
    lab.assert_cleaned_up();
}

#[test]
#[ignore = "needs root and mkfs.ext4"]
fn nothing_is_formatted_unless_the_option_names_that_device() {
    let (lab, disk, permission) = lab_with_disk("fs = 'ext4'");
    let (other, before) = (Disk::new(&lab, "other.img"), disk.checksum());
    lab.sweep("").expect(2, &[]).snapshot_about(&["--format-device"]);
    lab.sweep(&format!("--format-device {}", other.path)).expect(2, &[&permission]);
    lab.sweep(&format!("{permission} --dry-run")).expect(0, &[]);
    lab.sweep(&format!("{permission} --set target.disk.dax=true"))
        .expect(2, &[])
        .snapshot_about(&["DAX"]);
    lab.sweep(&format!("{permission} --set target.disk.fs=NOVA")).expect(2, &["disk", "NOVA"]);
    lab.sweep(&format!("{permission} --set workload.size=1g"))
        .expect(2, &[])
        .snapshot_about(&["320 MiB"]);
    lab.run_without_root(&format!("sweep test.toml {permission}")).expect(2, &["root"]);
    lab.configure(&format!("[[target]]\nname = 'raw'\ndevdax = '{}'", disk.path));
    lab.sweep(&permission).expect(2, &[]).snapshot_about(&["raw"]);
    assert_eq!(disk.checksum(), before);
}

#[test]
#[ignore = "needs root, mkfs.ext4 and sfdisk"]
fn a_device_in_use_is_refused_despite_the_option() {
    let (lab, disk, permission) = lab_with_disk("fs = 'ext4'");
    let refused = |cause: &str| {
        lab.sweep(&permission).expect(2, &[cause]).snapshot_about(&["disk"]);
    };
    let device = &disk.path;
    shell(&format!("mkfs.ext4 -q {device}"));
    {
        let _mount = Mount::new(device, lab.path("mnt"));
        lab.write("mnt/precious", "data");
        refused("mnt");
    }
    {
        let _holder = Disk::over(device.as_ref());
        refused("loop");
    }
    {
        let _open = File::open(device).unwrap();
        refused(&std::process::id().to_string());
    }
    {
        let _mount = Mount::new(device, lab.path("mnt"));
        assert_eq!(lab.read("mnt/precious"), "data");
    }

    shell(&format!(
        "echo ,,L | sfdisk -q --wipe always {device}; partx -u {device}; mkfs.ext4 -qF {device}p1"
    ));
    let _mount = Mount::new(&format!("{device}p1"), lab.path("mnt"));
    refused(&format!("{}p1", device.trim_start_matches("/dev/")));
}

#[test]
#[ignore = "needs root and mkfs.ext4"]
fn own_commands_build_a_stack_of_several_devices() {
    let commands = "fs = 'ext4'\n\
        format = 'mke2fs -qF -b 4096 -O journal_dev {extra1} 4096; mkfs.ext4 -qF -b 4096 -J device={extra1} {device}'\n\
        mount = 'mount -o journal_path={extra1} {device} {mountpoint}'\n\
        unmount = 'umount {mountpoint}; echo down >> log'";
    let (lab, disk, permission) = lab_with_disk(commands);
    let journal = Disk::new(&lab, "journal.img");
    let extra = format!("{permission} --set target.disk.extra_devices={}", journal.path);
    lab.sweep(&extra).expect(2, &[&format!("--format-device {}", journal.path)]);
    lab.sweep(&format!("{extra} --format-device {}", journal.path)).expect(0, &[]);
    assert_eq!([&lab.run_on("disk")["status"], &lab.read("log")], ["ok", "down\n"]);
    assert!(!disk.is_mounted());
    lab.assert_cleaned_up();
}

#[test]
#[ignore = "needs root"]
fn nothing_else_is_measured_under_a_targets_name() {
    for commands in [
        "mount = 'mount -t tmpfs none {mountpoint}'",
        "mount = 'true'",
        "format = 'echo no pool; exit 3'\nunmount = 'touch data/destroyed'",
    ] {
        let (lab, _disk, permission) = lab_with_disk(&format!("fs = 'zfs'\n{commands}"));
        lab.sweep(&permission).expect(1, &[]).snapshot_errors();
        let run = lab.run_on("disk");
        assert_eq!([&run["status"], &run["bytes"]], ["failed", ""]);
        lab.assert_cleaned_up();
    }
}

#[test]
#[ignore = "needs root and mkfs.ext4"]
fn ctrl_c_unmounts_and_so_does_resume_after_a_kill() {
    let (lab, disk, permission) = lab_with_disk("fs = 'ext4'");
    let options = format!("{permission} --set workload.runtime=3s");
    let sweep = lab.start_sweep(&options);
    lab.await_job_file("tmp");
    sweep.signal(Signal::SIGINT).expect(130, &[]);
    assert!(!disk.is_mounted());
    lab.assert_cleaned_up();

    let resume = format!("{options} --resume");
    let sweep = lab.start_sweep(&resume);
    lab.await_job_file("tmp");
    assert_eq!(sweep.signal(Signal::SIGKILL).code, None);
    assert!(disk.is_mounted() && lab.runs().is_empty());
    lab.sweep(&resume).expect(0, &[]);
    assert!(!disk.is_mounted() && lab.runs().len() == 1);
    lab.assert_cleaned_up();
}

#[test]
#[ignore = "needs root, mkfs.xfs and xfs_io"]
fn an_io_error_fails_its_run_and_the_next_gets_a_fresh_file_system() {
    let (lab, disk, permission) = lab_with_disk("fs = 'xfs'");
    let sweep = lab
        .start_sweep(&format!("{permission} --set workload.runtime=3s --set sweep.repetitions=2"));
    shell(&format!("xfs_io -x -c shutdown '{}'", lab.await_job_file("tmp").display()));
    sweep.wait().expect(1, &["disk"]);
    let runs = lab.runs();
    assert!(runs.iter().map(|run| &run["status"]).eq(["failed", "ok"]));
    assert_mentions(&runs[0]["error"], &["Input/output error", "dmesg"]);
    assert!(!disk.is_mounted());
    lab.assert_cleaned_up();
}
