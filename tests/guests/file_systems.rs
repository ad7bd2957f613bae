//! Stock file systems in real guests. All need QEMU 10 and the kernels of `setup/guest`.

use nix::sys::signal::Signal;
use procfs::process::{Process, all_processes};

use pmbench_testing::crash::{CONFIGS, column};
use pmbench_testing::{Lab, assert_mentions, shell, wait_for};

const J_LANG: &str =
    "# define\ntest\nA\nfoo\nA/bar\n\n# declare\nlocal_checkpoint\n\n# setup\n\n# run\n";

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn stock_ext4_dax_keeps_its_promise_in_every_built_in_test() {
    let lab = Lab::new();
    lab.run("init ext4-dax").expect(0, &[]).prints(&["pmbench crash fs ext4-dax.toml"]);
    let ended = lab.run_without_root("crash fs ext4-dax.toml --max-images 4 --out data/out");
    ended.expect(0, &["[18/18]"]).prints(&["rename-long-name", "create ✓, write ✓", "sample"]);
    let findings = lab.findings("data/out");
    assert_eq!((&findings["format"], &findings["findings"]), (&1.into(), &serde_json::json!([])));
    assert_eq!(column(&findings["tests"], "status"), ["checked"; 18]);
    assert_eq!(column(&findings["operations"], "final_states"), ["1"; 24]);
    // Each operation is seen to change something, so none passes for want of an effect.
    assert!(column(&findings["operations"], "states").iter().all(|states| states != "1"));
    assert!(
        findings["coverage"]["capped"] == true
            && findings["coverage"]["images"].as_u64() > Some(400)
    );
    assert!(lab.list("tmp").is_empty());
}

#[test]
#[ignore = "needs QEMU 10, both kernels from setup/guest, and e2fsck"]
fn e2fsck_agrees_that_pm_tears_the_checksummed_journal_of_ext4() {
    let lab = Lab::new();
    let ended =
        lab.crash("ext4-dax-checksums", "--test chmod --set vm.kernel=6.12 --max-images 16");
    ended.expect(1, &[]).prints(&["chmod.1.extraction-error", "JBD2", "non-temporal, not fenced"]);
    let replayed = lab.run("crash replay out chmod.1.ext --out image");
    replayed.expect(1, &[]).prints(&["Reproduced", "pmem_submit_bio", "[jbd2]", "kthread"]);
    let image = lab.path("image/crash.img");
    let said = shell(&format!("e2fsck -fy '{}' 2>&1 || true", image.display()));
    assert_mentions(&said.to_lowercase(), &["journal", "corrupt"]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn ext4_without_a_journal_is_caught() {
    let lab = Lab::new();
    let format = "--set 'fs.format=mkfs.ext4 -q -b 4096 -O ^has_journal,^metadata_csum /dev/pmem0'";
    let ended = lab.crash("ext4-dax", &format!("--test rename-directory --max-images 4 {format}"));
    ended.expect(1, &[]).prints(&["rename-directory.1."]);
    let findings = lab.findings("out");
    assert!(column(&findings["findings"], "confirmed").iter().all(|confirmed| confirmed == "true"));
    assert_ne!(findings["operations"][0]["verdict"], "atomic");
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn ext4_on_nvme_is_sound_with_barriers_and_caught_without() {
    let lab = Lab::new();
    lab.write(
        "fsync.jlang",
        format!(
            "{J_LANG}open foo O_RDWR|O_CREAT 0777\nwrite foo 0 600000\nfsync foo\ncheckpoint 1\n"
        ),
    );
    let options = "--test fsync.jlang --test rename-overwrite --test seq2-247 --max-images 12";
    let fsck = "--set 'fs.fsck=e2fsck -fn /dev/nvme0n1' --set vm.programs=e2fsck";
    lab.crash("ext4-nvme", &format!("{options} {fsck}")).expect(0, &[]);
    lab.run("crash trace out/tests/fsync/trace").expect(0, &[]).prints(&[
        "nvme-write",
        "nvme-flush",
        "nvme-fua",
    ]);

    let mount = "--set 'fs.mount=mount -t ext4 -o nobarrier /dev/nvme0n1 /mnt'";
    let ended = lab.run(&format!(
        "crash fs '{CONFIGS}/ext4-nvme.toml' --out loose --test fsync.jlang --max-images 2 {mount}"
    ));
    ended.expect(1, &[]).prints(&[
        "fsync.3.multiple-final-states",
        "/foo is missing",
        "in the disk's cache",
    ]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn a_cross_media_stack_has_both_media_in_one_trace_and_in_each_image() {
    let lab = Lab::new();
    lab.crash("ext4-pm-journal", "--test mkdir-rmdir --max-images 6").expect(0, &[]);
    let listed = lab.run("crash trace out/tests/mkdir-rmdir/trace --checkpoint 1");
    let [journal, home] =
        ["nt-write", "nvme-write"].map(|event| listed.stdout.rfind(event).unwrap());
    assert!(journal < home, "the journal comes first");
    lab.run("crash images out/tests/mkdir-rmdir/trace --checkpoint 2 --max-images 2 --out images")
        .expect(0, &["not all"]);
    let sizes = ["img", "nvme"]
        .map(|kind| lab.path(&format!("images/000001.{kind}")).metadata().unwrap().len());
    assert_eq!(sizes, [8 << 20, 32 << 20]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn xfs_dax_is_sound_while_no_sector_tears() {
    let lab = Lab::new();
    lab.crash("xfs-dax", "--test hello-world --strategy fast").expect(0, &[]).prints(&["create ✓"]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn users_scripts_j_lang_and_generated_tests_run_or_say_why_not() {
    let lab = Lab::new();
    std::fs::create_dir(lab.path("mine")).unwrap();
    lab.write("mine/plain.sh", "mkdir a\r\nmkdir a/b\r\n");
    lab.write("mine/broken.sh", "checkpoint\ncat nothing\n");
    lab.write(
        "mine/honest.sh",
        "checkpoint <&- 'with <fsync>'\necho x | dd of=f conv=fsync\ndurable f\n",
    );
    lab.write("mine/wishful.sh", "checkpoint\necho x >f\ndurable f\n");
    lab.write("mine/j-lang1", format!("{J_LANG}mkdir A 0777\nopen foo O_RDWR|O_CREAT 0777\nmark\nlink foo Abar\nnone\ncheckpoint 0\n"));
    lab.write(
        "mine/j-lang2",
        format!("{J_LANG}open foo O_RDWR|O_CREAT 0777\nfalloc foo 0x4000 0 1\n"),
    );
    let generated = [11, 13, 19, 26, 39].map(|number| format!("--test seq1-{number}")).join(" ");
    lab.crash("ext4-dax", &format!("--test mine {generated} --strategy fast"))
        .expect(1, &[])
        .prints(&["can't open 'nothing'"]);
    let findings = lab.findings("out");
    assert_eq!(
        column(&findings["findings"], "id"),
        ["broken.test-failed", "wishful.1.lost-operation"]
    );
    let statuses = column(&findings["tests"], "status");
    assert_eq!(statuses[..4], ["failed", "checked", "checked", "skipped"]);
    assert_eq!(statuses[4..], ["checked"; 7]);
    assert_mentions(
        &column(&findings["operations"], "label").join("|"),
        &["with <fsync>", "|link foo Abar|", "mmapwrite foo 0 8192|fsync foo"],
    );
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn a_killed_run_leaves_no_qemu_and_resumes() {
    let lab = Lab::new();
    let options = "--test chmod --test chown --test unlink --test link --max-images 4 --jobs 1";
    let finished = || {
        Vec::from_iter(
            lab.tree("out").into_iter().filter(|(name, _)| name.ends_with("result.json")),
        )
    };
    let running = lab.start_crash("ext4-dax", options);
    // While the first one boots, its folder is still empty.
    wait_for("the folder to be claimed", || (!running.stderr().is_empty()).then_some(()));
    lab.crash("ext4-dax", "--test symlink").expect(2, &["out"]);
    wait_for("a test to finish", || running.stderr().contains("[1/4]").then_some(()));
    lab.crash("ext4-dax", &format!("{options} --resume")).expect(2, &["another pmbench"]);
    let is_child = |process: &Process| process.stat().is_ok_and(|stat| stat.ppid == running.pid());
    let guests = Vec::from_iter(all_processes().unwrap().flatten().filter(is_child));
    assert!(!guests.is_empty() && running.signal(Signal::SIGKILL).code.is_none());
    wait_for("the guests to end", || guests.iter().all(|guest| !guest.is_alive()).then_some(()));
    let before = finished();
    assert!(
        before.len() < 4 && !lab.path("out/findings.json").exists() && lab.list("tmp").is_empty()
    );

    lab.run("report out").expect(2, &["--resume"]);
    lab.crash("ext4-dax", options).expect(2, &["out", "`--out`"]);
    lab.crash("ext4-dax", &format!("{options} --resume --seed 2")).expect(2, &["options"]);
    let manifest =
        || serde_json::from_str::<serde_json::Value>(&lab.read("out/campaign.json")).unwrap();
    let qemu = manifest()["qemu"].as_str().unwrap().to_owned();
    lab.write("out/campaign.json", lab.read("out/campaign.json").replace(&qemu, "9.9.9"));
    let running = lab.start_crash("ext4-dax", &format!("{options} --resume"));
    wait_for("the start", || running.stderr().contains("Finished earlier").then_some(()));
    running.signal(Signal::SIGINT).expect(130, &["--resume"]);
    lab.crash("ext4-dax", &format!("{options} --resume")).expect(0, &["[4/4]", "9.9.9"]).prints(&[
        "of 4 tests",
        "9.9.9",
        &qemu,
    ]);
    assert!(manifest()["qemu"] == "9.9.9" && manifest()["version_changes"][0]["qemu"] == qemu);
    assert!(before.iter().all(|result| finished().contains(result)));
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn a_set_up_that_does_not_work_is_never_a_pass() {
    let lab = Lab::new();
    lab.crash("ext4-dax", "--test chmod --jobs 1 --set fs.format=mkfs.btrfs")
        .expect(2, &["mkfs.btrfs"]);
    assert!(!lab.path("out").exists());
    let ended = lab.crash("ext4-dax", "--test chmod --jobs 1 --set fs.mount=true");
    ended.refuses().snapshot_about(&["test-failed"]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel from setup/guest, and xfs_io"]
fn data_beyond_the_devices_size_and_blocks_set_aside_must_be_durable_too() {
    let lab = Lab::new();
    let far = |text: &str| format!("printf {text} | dd of=f bs=1 seek=1G conv=notrunc\n");
    let reserve = "printf data >f\ncheckpoint\nxfs_io -c 'falloc -k 1m 32k' f\n";
    for (name, sync) in [("synced", "sync f\n"), ("wishful", "")] {
        let end = format!("{sync}durable f\n");
        lab.write(
            &format!("data/far-{name}.sh"),
            format!("{}checkpoint\n{}{end}", far("old"), far("new")),
        );
        lab.write(&format!("data/reserved-{name}.sh"), format!("{reserve}{end}"));
    }
    let options = "--test data --strategy fast --set vm.programs=xfs_io --set crash.crashes=1";
    lab.crash("ext4-nvme", options)
        .expect(1, &[])
        .prints(&["wrong content", "wrong number of blocks"]);
    let ids = column(&lab.findings("out")["findings"], "id");
    assert_eq!(ids, ["far-wishful.1.lost-operation", "reserved-wishful.1.lost-operation"]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel from setup/guest, and mkfs.vfat"]
fn vfat_is_not_blamed_for_its_inode_numbers_or_for_the_calls_that_it_lacks() {
    let lab = Lab::new();
    lab.write(
        "vfat.toml",
        "[fs]\ntype = 'vfat'\npromise = 'sync'\nformat = 'mkfs.vfat /dev/nvme0n1'\n\
         mount = 'mount -t vfat /dev/nvme0n1 /mnt'\n[vm]\nnvme = '32MiB'\n",
    );
    let start = "echo 1 >idle\necho 2 >f\nsync; sync f\ncheckpoint\necho 3 >>f\n";
    lab.write("synced.sh", format!("{start}sync f\ndurable f\n"));
    lab.write("wishful.sh", format!("{start}durable f\n"));
    let tests =
        "--test synced.sh --test wishful.sh --test link --test symlink --test chown --test seq1-23";
    lab.run(&format!("crash fs vfat.toml {tests} --out out"))
        .expect(1, &[])
        .prints(&["too: inode"]);
    let findings = lab.findings("out");
    assert_eq!(column(&findings["findings"], "id"), ["wishful.1.lost-operation"]);
    assert_eq!(column(&findings["tests"], "status")[2..], ["skipped"; 4]);
    lab.run("crash replay out wishful").expect(1, &[]).prints(&["Reproduced"]);

    let ended = lab.run("crash fs vfat.toml --test chmod --set 'fs.mount=mount -t vfat -o codepage=850 /dev/nvme0n1 /mnt'");
    ended.refuses().prints(&["codepage cp850 not found"]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel from setup/guest, and the tools of XFS, btrfs and F2FS"]
fn xfs_btrfs_and_f2fs_are_sound_on_nvme_by_their_own_checkers_too() {
    for (name, program, option, test) in [
        ("xfs", "xfs_repair", "-n", "seq2-247"),
        ("btrfs", "btrfs", "check", "seq2-247"),
        // Without an fsync, which F2FS can lose: see docs/known-faults.md.
        ("f2fs", "fsck.f2fs", "--dry-run", "hello-world"),
    ] {
        let lab = Lab::new();
        let fsck =
            format!("--set vm.programs={program} --set 'fs.fsck={program} {option} /dev/nvme0n1'");
        let options = format!("--test {test} --max-images 3 --set crash.crashes=1 --out out");
        lab.run(&format!("crash fs {name}-nvme {options} {fsck}"))
            .expect(0, &[])
            .prints(&[&format!("{test}  ✓")]);
    }
}

#[test]
#[ignore = "needs QEMU 10 and a kernel from setup/guest, and debugfs"]
fn fsck_gets_the_recovered_tree() {
    let lab = Lab::new();
    lab.write("t.sh", "checkpoint\n: >forbidden\n");
    let fsck = "--set vm.programs=debugfs --set 'fs.fsck=if debugfs -R ls /dev/nvme0n1 | grep forbidden; then exit 1; fi'";
    lab.crash("ext4-nvme", &format!("--test t.sh --strategy fast {fsck}"))
        .expect(1, &[])
        .prints(&["`fsck` failed", "forbidden"]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn the_fuzzer_reaches_the_code_of_ext4_on_a_disk_and_catches_it_without_barriers() {
    let lab = Lab::new();
    let mount =
        "--set 'fs.mount=mount -t ext4 -o nobarrier /dev/nvme0n1 /mnt' --set crash.crashes=1";
    let ended = lab.crash("ext4-nvme", &format!("--fuzz --time 10s --max-images 2 {mount}"));
    ended.expect(1, &[]).prints(&["fuzz-1", "in the disk's cache"]);
    assert!(lab.covered("blocks") > 1000);
}
