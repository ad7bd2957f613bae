//! `crash app --on`: real programs on stock file systems.

use pmbench_testing::crash::column;
use pmbench_testing::programs::{marked, place};
use pmbench_testing::{Ended, Lab, assert_mentions, wait_for};

/// Few images, and no crash within a recovery.
const QUICK: &str = "--max-images 4 --set crash.crashes=1";
const ONE_RUN: &str = "--set crash.interleavings=1";

/// The program is static, which the native tracer cannot see into.
fn replacing(way: &str) -> Lab {
    let lab = Lab::with_program("replace.c", "-static");
    let run = format!("run = './it {{dir}} new {way}'");
    lab.write(
        "test.toml",
        format!("setup = './it {{dir}} old none'\n{run}\nrecover = 'cat {{dir}}/config'\n"),
    );
    lab
}

fn run(lab: &Lab, file_system: &str, options: &str) -> Ended {
    lab.sh("rm -rf out");
    lab.run(&format!("crash app test.toml --on {file_system} --out out {options}"))
}

#[test]
#[ignore = "needs QEMU 10 and a kernel from setup/guest, and each file system's mkfs"]
fn a_replace_with_both_syncs_passes_everywhere_and_one_without_any_fails_everywhere() {
    let (safe, careless) = (replacing("file,folder"), replacing("none"));
    for file_system in ["ext4-nvme", "xfs-nvme", "btrfs-nvme", "f2fs-nvme", "ext4-dax"] {
        run(&safe, file_system, QUICK)
            .expect(0, &[])
            .prints(&["each change at once", "for the boot"]);
        assert_eq!(column(&safe.findings("out")["operations"], "states")[..2], ["2", "1"]);

        run(&careless, file_system, &format!("{QUICK} {ONE_RUN}")).expect(1, &[]).prints(&[
            "lost: the rename of draft to config",
            "call fsync on draft before the rename of draft to config",
            "call fsync on the folder {dir} between the rename of draft to config and the end",
        ]);
        assert_eq!(place(&careless.finding("lost-operation")), marked("replace.c", "rename"));
    }
}

#[test]
#[ignore = "needs QEMU 10 and a kernel from setup/guest, and Chromium"]
fn a_replace_without_the_folders_sync_is_consistent_and_not_durable() {
    let lab = replacing("file");
    run(&lab, "xfs-nvme", &format!("{QUICK} --set promise=consistent")).expect(0, &[]);
    let ended = run(&lab, "xfs-nvme", &format!("{QUICK} --write-suppressions known.txt"));
    ended.expect(1, &[]);
    assert_eq!(lab.errors(), [format!("lost-operation {}", marked("replace.c", "rename"))]);
    let finding = lab.finding("lost-operation");
    assert!(finding["confirmed"] == true && finding["file"] == "config");
    assert_eq!(column(&finding["story"]["calls"], "kind"), ["create", "write", "sync", "rename"]);
    assert!(!finding["fix"].as_str().unwrap().contains("fsync on draft"));
    assert_mentions(
        &lab.browse("out/report.html", 500),
        &["Lost: the rename of draft", "the power fails"],
    );
    lab.assert_report_keeps_findings().prints(&["lost: the rename"]);

    let replayed = lab.run("crash replay out lost-op --out image");
    replayed.expect(1, &[]).prints(&["-new", "+old", "LOST          the rename", "Reproduced"]);
    assert_eq!(lab.path("image/crash.img").metadata().unwrap().len(), 320 << 20);
    run(&lab, "xfs-nvme", &format!("{QUICK} {ONE_RUN} --suppress known.txt")).expect(0, &[]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn what_only_another_order_of_write_back_shows_is_found() {
    let lab = replacing("folder");
    run(&lab, "xfs-nvme", &format!("{QUICK} --set promise=consistent")).expect(1, &[]).prints(&[
        "lost: the write of 3 bytes to draft at 0",
        "kept: the rename of draft to config",
    ]);
    assert_eq!(lab.errors(), [format!("not-atomic {}", marked("replace.c", "write"))]);

    // ext4 has the truncation and the write in one transaction, unless something commits between them.
    let lab = replacing("in-place,file");
    run(&lab, "ext4-nvme", &format!("{QUICK} {ONE_RUN}")).expect(0, &[]);
    run(&lab, "ext4-nvme", QUICK).expect(1, &[]).prints(&[
        "kept: the truncation of config",
        "seen when the kernel writes back",
        "no sync helps",
    ]);
    assert_eq!(lab.errors(), [format!("not-atomic {}", marked("replace.c", "open"))]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn a_file_system_that_ignores_a_sync_is_blamed_itself() {
    let lab = replacing("file,folder");
    let mount = "--set 'fs.mount=mount -t ext4 -o nobarrier /dev/nvme0n1 /mnt'";
    run(&lab, "ext4-nvme", &format!("{QUICK} {ONE_RUN} {mount}"))
        .expect(1, &[])
        .prints(&["the program has synced that"]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel from setup/guest, and sqlite3"]
fn sqlite_is_safe_with_a_synced_log_and_torn_without_a_journal() {
    let lab = Lab::new();
    lab.run("init bank").expect(0, &[]).prints(&["crash app bank.toml --on ext4-nvme"]);
    let ended =
        lab.run_without_root("crash app bank.toml --on ext4-nvme --max-images 4 --out data/out");
    ended.expect(0, &[]).prints(&["also crashed"]);

    let example = lab.read("bank.toml");
    // The shell of later versions is defensive, and then keeps its journal.
    let careless = example
        .replace("{dir}/bank.db \"pragma", "-cmd '.dbconfig defensive off' {dir}/bank.db \"pragma");
    lab.write("test.toml", careless.replace("journal_mode = wal", "journal_mode = off"));
    run(&lab, "ext4-nvme", ONE_RUN)
        .expect(1, &[])
        .prints(&["kept: the write of 4096 bytes to bank.db", "lost: the write"]);
    assert_eq!(column(&lab.findings("out")["findings"], "id"), ["not-atomic.bank.db"]);
    lab.write("test.toml", example.replace("synchronous = full", "synchronous = off"));
    run(&lab, "ext4-nvme", &format!("{QUICK} {ONE_RUN}"))
        .expect(1, &[])
        .prints(&["call fsync on bank.db"]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn a_server_is_crashed_on_a_socket_and_on_the_guests_loopback() {
    let lab = Lab::with_program("server.c", "");
    let test = |address: &str, request: &str| {
        let client = |request: &str| format!("\"./it - {address} '{request}'\"");
        let [setup, run, dump, later] = ["set 1 5", request, "dump", "set 2 9"].map(client);
        let commands =
            format!("setup = {setup}\nrun = {run}\nrecover = {dump}\nthen = [{later}, {dump}]\n");
        lab.write("test.toml", format!("{commands}[server]\nstart = './it {{pool}} {address}'\n"));
    };
    let options = format!("{QUICK} {ONE_RUN}");
    // Its flushes make a store durable on PM, and do nothing for a disk.
    test("{port}", "set 1 6");
    run(&lab, "ext4-dax", &options).expect(0, &[]);
    assert_mentions(&lab.read("out/program.json"), &["0 6 9 0"]);
    run(&lab, "ext4-nvme", &options)
        .expect(1, &[])
        .prints(&["call msync with MS_SYNC on the mapping of pool"]);
    test("{socket}", "incr 1");
    run(&lab, "ext4-dax", &options).expect(1, &[]);
    assert_eq!(column(&lab.findings("out")["findings"], "rule"), ["multiple-final-states"]);
    test("{socket}", "die");
    run(&lab, "ext4-dax", &options).expect(1, &[]).prints(&["has lost its server", "SIGABRT"]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn a_recovery_that_rewrites_its_file_is_crashed_in_turn() {
    let lab = replacing("file,folder");
    lab.write("recover.sh", "#!/bin/sh\ntext=$(cat \"$1/config\")\n./it \"$1\" \"$text\" in-place,file\necho \"$text\"\n");
    lab.sh("chmod +x recover.sh && sed -i 's|cat {dir}/config|./recover.sh {dir}|' test.toml");
    let ended = run(&lab, "ext4-nvme", "--max-images 4 --set crash.interleavings=2");
    ended
        .expect(1, &[])
        .prints(&["a second crash, within the recovery", "kept: the truncation of config"]);
    assert_eq!(lab.errors(), [format!("not-atomic {}", marked("replace.c", "open"))]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn shards_find_together_what_one_run_finds_and_the_time_ends_a_test() {
    let lab = replacing("none");
    let command = format!("crash app test.toml --on xfs-nvme {QUICK} --set crash.interleavings=2");
    lab.run(&format!("{command} --out out")).expect(1, &[]);
    let whole = (lab.errors(), lab.verdicts().len());
    lab.sh("rm -r out");
    for shard in 1..=2 {
        lab.run(&format!("{command} --shard {shard}/2 --out part-{shard}")).expect(1, &[]);
    }
    lab.run("merge part-1 --out none").expect(2, &["missing", "2/2"]);
    lab.run("merge part-2 part-1 --out out").expect(1, &[]);
    assert_eq!((lab.errors(), lab.verdicts().len()), whole);
    lab.run("crash replay out not-atomic").expect(1, &[]).prints(&["Reproduced"]);
    lab.run(&format!("{command} --shard 1/2 --out part-1 --resume")).expect(1, &[]);
    lab.run(&format!("{command} --shard 1/2 --out part-1 --resume --seed 2"))
        .expect(2, &["options"]);

    run(&lab, "xfs-nvme", "--time 1s").expect(2, &["raise `--time`"]);
    let running = lab.start(&format!("{command} --shard 1/2 --out cut"));
    wait_for("the first images", || running.stderr().contains("failure points").then_some(()));
    running.signal(nix::sys::signal::Signal::SIGINT).expect(130, &[]);
    lab.run("merge cut part-2 --out none").expect(2, &["cut", "interrupted"]);
}

#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn a_test_that_cannot_be_judged_is_never_a_pass() {
    let lab = Lab::new();
    lab.write("hidden", "text");
    let (append, show) = ("echo x >>{dir}/f && sync {dir}/f {dir}", "cat {dir}/f");
    let cases: [(&str, &str, &[&str]); 6] = [
        ("true {dir}", "ls {dir}", &["changes no file"]),
        ("no-such-program {dir}", show, &["status 127", "`needs`"]),
        (append, "cat hid*n {dir}/f", &["`recover` fails after the setup", "`needs`"]),
        ("echo x >{dir}/f; echo x >/tmp/log; sync /tmp/log", show, &["syncs /tmp/log", "{dir}"]),
        (append, "stat -c %z {dir}/f", &["different states"]),
        (append, "yes {dir}", &["more than 16 MiB"]),
    ];
    for (commands, recover, names) in cases {
        lab.write(
            "test.toml",
            format!("setup = ': >{{dir}}/f'\nrun = '{commands}'\nrecover = '{recover}'\n"),
        );
        run(&lab, "ext4-nvme", QUICK).expect(2, names);
    }
    lab.write("test.toml", format!("needs = 'hidden'\nsetup = ': >{{dir}}/f'\nrun = '{append}'\nrecover = 'cat hid*n {{dir}}/f'\n"));
    run(&lab, "ext4-nvme", &format!("{QUICK} {ONE_RUN}")).expect(0, &[]);
    run(&lab, "ext4-nvme", "--set needs=absent").expect(2, &["`needs` has \"absent\""]);
    run(&lab, "ext4-nmve", "").expect(2, &["ext4-nvme"]);
    lab.run("crash app test.toml --shard 1/2").expect(2, &["--on"]);
}

/// A disk that is as fast as the host's memory would have each write done before its flush arrives.
#[test]
#[ignore = "needs QEMU 10 and a kernel, from setup/guest"]
fn a_sync_that_does_not_wait_for_its_write_is_found() {
    let lab = Lab::with_program("early_sync.c", "-static");
    for (way, status) in [("early", 1), ("late", 0)] {
        let commands =
            ["b", "c", "d", "e"].map(|letter| format!("./it {{dir}}/data {letter} {way}"));
        let setup = "setup = './it {dir}/data a late'";
        lab.write(
            "test.toml",
            format!("{setup}\nrun = {commands:?}\nrecover = 'head -c 1 {{dir}}/data'"),
        );
        let ended = run(&lab, "ext4-nvme", &format!("{QUICK} {ONE_RUN}"));
        ended.expect(status, &[]);
        if way == "early" {
            ended.prints(&["has returned, and a crash can lose it"]);
        }
    }
}
