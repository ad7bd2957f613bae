//! The configs of the dissertation in a guest, which has PM.

use std::collections::BTreeSet;

use pmbench_testing::{Lab, assert_mentions};

const SMALL: &str = "--out out --vm --quick --set vm.accelerator=tcg --set workload.size=1m \
                     --set workload.numjobs=2";

/// As zpool does, it makes a partition on its disk, and waits until udev has named that.
const PARTITIONED: &str = r#"
[[target]]
name = "partitioned"
device = "/dev/nvme1n1"
fs = "ext4"
programs = ["sfdisk"]
format = """echo ,,L | sfdisk -q --wipe always {device}
            timeout 60 sh -c 'until [ -b {device}p1 ] && ls /run/udev/data/b*; do sleep 0.1; done'
            mkfs.ext4 -qF {device}p1"""
mount = "mount -t ext4 {device}p1 {mountpoint}"
"#;

#[test]
#[ignore = "needs QEMU and a kernel, from setup/guest"]
fn a_stock_kernel_compares_the_strategies_of_the_thesis_config_on_ext4() {
    let lab = Lab::new();
    lab.run("init nova").expect(0, &[]);
    let ended = lab.run(&format!("sweep nova.toml {SMALL} --set workload.numa=remote"));
    ended.expect(0, &["skipped nova ", "skipped odinfs "]).prints(&["Ratios to ext4-DAX"]);
    assert_eq!(lab.manifest()["name"], "nova");
    let drawn = lab.rows("out/figures/figure-5-2-ext4-dax.csv");
    let drawn = BTreeSet::from_iter(drawn.iter().map(|row| row["target"].as_str()));
    for line in
        ["ext4-DAX", "ext4-DAX/semaphore", "ext4-DAX/workqueue", "ext4-DAX/dma", "ext4 on NVMe"]
    {
        assert!(drawn.contains(line), "{drawn:?}");
    }
}

/// OdinFS needs a kernel of its own, so its tool is played by a script, and its mount fails.
#[test]
#[ignore = "needs dmsetup and sfdisk, and QEMU and a kernel from setup/guest"]
fn each_stack_gives_the_pm_back_to_the_next() {
    let lab = Lab::new();
    lab.run("init cross-media").expect(0, &[]);
    lab.write("cross-media.toml", lab.read("cross-media.toml") + PARTITIONED);
    lab.write("modprobe", "#!/bin/sh\n[ \"$3\" = fs-odinfs ]");
    lab.write(
        "parradm",
        "#!/bin/sh -e\nif [ $1 = create ]; then mkdir /array; echo $2 >/array/members; else rm -r /array; fi",
    );
    lab.write(
        "mount",
        "#!/bin/sh\n[ \"$2\" = odinfs ] || exec /bin/mount \"$@\"\necho $4 $5 of $(cat /array/members); exit 1",
    );
    let mocks = r#"--set 'vm.programs=["./modprobe", "./parradm", "./mount"]'"#;
    lab.run(&format!("sweep cross-media.toml {SMALL} {mocks}")).expect(1, &["skipped zfs "]);

    let runs = lab.runs();
    assert_eq!(runs.len(), 8);
    for run in &runs {
        if run["target"] == "odinfs" {
            assert_mentions(&run["error"], &["init,dele_thrds=3 /dev/pmem_ar0 of /dev/pmem0"]);
        } else {
            let is_on_pm = (run["target"] == "dm-writecache").to_string();
            assert_eq!([&*run["status"], &run["fs"], &run["emulated"]], ["ok", "ext4", &is_on_pm]);
        }
    }
    assert!(lab.path("out/figures/figure-4-8.png").exists());
}

/// The workload is pmbench itself, which finds PM in the guest.
#[test]
#[ignore = "needs QEMU and a kernel, from setup/guest"]
fn where_there_is_pm_no_stand_in_runs_and_a_missing_permission_is_named() {
    let lab = Lab::new();
    lab.run("init overload").expect(0, &[]);
    lab.write(
        "test.toml",
        r#"sweep = { repetitions = 1, idle = 0 }
           [workload]
           command = """
           pmbench sweep overload.toml 2>&1 || echo status $?
           test ! -e results
           pmbench doctor overload.toml 2>/dev/null | tail -n 1
           pmbench sweep overload.toml --format-device /dev/dax0.1 --dry-run \
               --set workload.size=1m 2>&1 | grep -e ^overload -e stand-in"""
           [[target]]
           name = "memory"
           directory = "/dev/shm"
           [[target]]
           name = "only-for-its-device"
           devdax = "/dev/dax0.1""#,
    );
    lab.sweep("--vm --set vm.accelerator=tcg --set vm.device_size=256m").expect(0, &[]);
    let output = lab.rows("out/output.csv");
    let output = Vec::from_iter(output.iter().map(|row| row["line"].as_str())).join("\n");
    lab.snapshot_stored("what pmbench said in the guest", &output);
}
