//! What a target's own commands build below its mount. A file in `data` plays the pool.

use nix::sys::signal::Signal;

use pmbench_testing::disk::Disk;
use pmbench_testing::{Lab, wait_for};

/// It fails while the device is mounted, as the removal of a real stack does.
const DESTROY: &str =
    "destroy = 'if grep -q {mountpoint} /proc/mounts; then exit 1; fi; rm data/{name}'";

fn lab_with_stack(settings: &str) -> (Lab, Disk, String) {
    let lab = Lab::new();
    let disk = Disk::new(&lab, "disk.img");
    let path = &disk.path;
    lab.configure(&format!(
        "[[target]]\nname = 'stack'\ndevice = '{path}'\nfs = 'ext4'\n{settings}"
    ));
    let permission = format!("--format-device {path}");
    (lab, disk, permission)
}

#[test]
#[ignore = "needs root and mkfs.ext4"]
fn a_stack_is_destroyed_after_its_run_and_after_a_format_that_stops_halfway() {
    let format =
        "format = 'touch data/{name}; echo {name} >>names; sh ./rest; mkfs.ext4 -qF {device}'";
    let (lab, _disk, permission) = lab_with_stack(&format!("{format}\n{DESTROY}"));
    let options = format!("{permission} --set sweep.repetitions=2");
    lab.write("rest", "exit 3");
    lab.sweep(&options).expect(1, &["`format`"]);
    lab.assert_cleaned_up();

    let again = format!("{options} --resume --retry-failed");
    lab.write("rest", "sleep 600");
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let sweep = lab.start_sweep(&again);
        wait_for("the pool", || lab.list("data").pop());
        drop(sweep.signal(signal));
        assert_eq!(lab.list("data").len(), usize::from(signal == Signal::SIGKILL));
    }
    lab.write("rest", "");
    lab.sweep(&again).expect(0, &[]);
    assert!(lab.runs().iter().map(|run| &run["status"]).eq(["ok", "ok"]));
    assert_eq!(lab.sh("sort -u names | wc -l"), "6");
    lab.assert_cleaned_up();
}

#[test]
#[ignore = "needs root and mkfs.ext4"]
fn a_destroy_that_fails_is_tried_again_and_one_without_the_name_spares_what_is_not_ours() {
    let (lab, _disk, permission) =
        lab_with_stack("format = 'test -e go; mkfs.ext4 -qF {device}'\ndestroy = 'rm pool'");
    lab.write("pool", "the user's");
    lab.sweep(&permission).expect(1, &[]);
    assert!(lab.path("pool").exists());

    lab.sh("rm pool; touch go");
    let again = format!("{permission} --resume --retry-failed");
    lab.sweep(&again).expect(0, &["cannot clean up", "`destroy`"]);
    lab.write("pool", "ours");
    lab.sweep(&again).expect(0, &[]);
    assert!(!lab.path("pool").exists());
    lab.assert_cleaned_up();
}

#[test]
#[ignore = "needs root"]
fn a_stack_is_skipped_without_its_tools_and_may_name_no_other_device() {
    let (lab, _disk, permission) = lab_with_stack("format = 'touch data/formatted'");
    let other = Disk::new(&lab, "other.img");
    for setting in [
        "programs=no-such-tool".to_owned(),
        "modules=no-such-module".to_owned(),
        format!("destroy=\"wipefs {}\"", other.path),
    ] {
        let ended = lab.sweep(&format!("{permission} --set target.stack.{setting}"));
        ended.expect(2, &[]).snapshot_about(&["skipped stack"]);
    }
    lab.sweep("--set target.stack.modules=zfs.ko").refuses();
    lab.configure("[[target]]\nname = 'a'\ndevice = '/dev/a'\nfs = 'ext4'\ndestroy = 'true'");
    lab.sweep("").refuses();
    lab.assert_cleaned_up();
}
