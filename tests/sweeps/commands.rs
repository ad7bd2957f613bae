//! Shell commands as the workload of a config.

use nix::sys::signal::Signal;
use pmbench_testing::disk::{Disk, Mount};
use pmbench_testing::{FILES, Lab, assert_mentions, number, shell, wait_for};

use crate::workloads::{assert_cells, lab_for};

#[test]
fn a_command_runs_with_each_parameter_in_a_fresh_folder_and_costs_per_operation() {
    let lab = lab_for(
        r#"setup = 'test -z "$(ls -A {dir})"; seq {lines} >{dir}/input; sleep 1'
           command = 'echo "$(wc -l <{dir}/input) operations" >&2; timeout 0.1 yes >/dev/null || true'
           operations_from = '(\d+) operations'
           parameters = { lines = [10, 2000], numjobs = 3, engine = "fast" }"#,
        &format!("{FILES}[[target]]\nname = 'memory'\nmemory = 'dram'"),
    );
    lab.sweep("").expect(0, &["CPU time/op"]).snapshot_about(&["skipped memory", "`engine`"]);
    let columns =
        ["target", "driver", "lines", "numjobs", "parameter_engine", "operations", "bytes"];
    let expected = ["files command 10 3 fast 10 ", "files command 2000 3 fast 2000 "];
    assert_cells(&lab.runs(), &columns, &expected);
    for row in lab.runs() {
        let cost = number(&row, "cpu_seconds") * 1e6 / number(&row, "operations");
        assert!((number(&row, "cpu_us_per_op") / cost - 1.0).abs() < 1e-9, "{row:?}");
        assert!(number(&row, "seconds") < 1.0, "the setup is in the window: {row:?}");
    }
    assert_cells(&lab.rows("out/output.csv"), &["line"], &["10 operations", "2000 operations"]);
    lab.assert_cleaned_up();
}

#[test]
fn a_value_stays_one_word_in_a_command_and_text_in_its_cell() {
    let lab = lab_for(
        r#"command = '''printf '<%s>\n' {value} "a{value}" 'b{value}' >>seen; touch {dir}/x'''
           operations = 1
           parameters.value = ["two words", "=1+$(touch pwned);'\"*"]"#,
        "[[target]]\nname = 'files'\ndirectory = \"data/it's a; $dir\"",
    );
    std::fs::create_dir(lab.path("data/it's a; $dir")).unwrap();
    lab.sweep("").expect(0, &[]);
    let (seen, odd) = (lab.read("seen"), "=1+$(touch pwned);'\"*");
    for value in ["two words", odd] {
        assert_mentions(&seen, &[&format!("<{value}>\n<a{value}>\n<b{value}>\n")]);
    }
    assert!(!lab.path("pwned").exists());
    assert_cells(&lab.runs(), &["value"], &["two words", &format!("'{odd}")]);
}

#[test]
fn a_command_that_cannot_be_counted_fails_its_run_and_says_why() {
    let lab = lab_for(
        r#"setup = 'if [ {fault} = setup ]; then echo no schema >&2; exit 3; fi'
           command = '''
               case {fault} in
               status) echo 5 operations; false; echo went on ;;
               silent) echo nothing to do ;;
               background) echo 5 operations; sleep 300 & ;;
               hang) sleep 300 ;;
               *) echo 5 operations ;;
               esac'''
           teardown = 'echo {fault} >>torn-down; [ {fault} != teardown ]'
           timeout = '3s'
           operations_from = '(\d+) operations'
           parameters.fault = ['setup', 'status', 'silent', 'background', 'hang', 'teardown', 'none']"#,
        FILES,
    );
    lab.sweep("").expect(1, &[]);
    let mut runs = lab.runs();
    runs.sort_by_key(|row| row["fault"].clone());
    for row in runs {
        assert_eq!(row["status"] == "ok", row["fault"] == "none", "{row:?}");
        if row["status"] != "ok" {
            assert_eq!(row["cpu_us_per_op"], "");
            lab.snapshot_stored(&row["fault"], &row["error"]);
        }
    }
    assert_eq!(lab.read("torn-down").lines().count(), 6);
    lab.assert_cleaned_up();
}

#[test]
fn mistakes_in_a_workload_are_refused_before_anything_runs() {
    let lab = Lab::new();
    lab.write("a.fio", "[a]\nsize=1m\n");
    for workload in [
        "command = 'bench {thread}'\nparameters.threads = 1",
        "command = \"awk '{print}'\"",
        "command = 'bench ${threads}'\nparameters.threads = [1, 2]",
        "command = 'bench'\noperations_from = '\\d+ ops'",
        "command = 'bench'\noperations_from = '(\\d+ ops'",
        "command = 'bench'\noperations_from = '(\\d+)'\noperations = 5",
        "command = 'bench'\noperations = 0",
        "command = 'bench'\nnumjobs = [1, 2]",
        "command = 'bench'\njob = 'a.fio'",
        "command = 'bench'\nparameters.dir = 'a'",
        "setup = 'true'",
        "job = 'missing.fio'",
        "job = 'a.fio'\nfio.directory = '/mnt'",
        "bs = '4k'\nfio.blocksize = '8k'",
        "iodepth = 8",
        "fio.stonewall = [0, 1]",
    ] {
        lab.write("test.toml", format!("[workload]\n{workload}\n{FILES}"));
        lab.sweep("").refuses();
        assert!(!lab.path("out").exists(), "{workload}");
    }
}

#[test]
fn a_server_from_setup_serves_the_command_and_ends_with_the_run() {
    let lab = lab_for(
        r#"setup = '''
               mkfifo {dir}/requests
               setsid sh -c 'echo $$ >>servers; echo ready >"$0"; exec sleep 300' {dir}/requests &'''
           command = 'grep -c ready {dir}/requests'
           operations_from = '^(\d+)$'"#,
        FILES,
    );
    lab.sweep("--set sweep.repetitions=2").expect(0, &[]);
    assert_cells(&lab.runs(), &["repetition", "operations"], &["1 1", "2 1"]);
    for pid in lab.read("servers").lines() {
        let state = procfs::process::Process::new(pid.parse().unwrap()).and_then(|it| it.stat());
        assert!(state.is_err() || state.is_ok_and(|stat| stat.state == 'Z'), "{pid} still runs");
    }
}

#[test]
fn an_interrupted_command_leaves_nothing_and_is_resumed() {
    let lab = lab_for(
        "command = 'mkdir {dir}/a; [ -e started ] || { touch started; sleep 300; }'\noperations = 1",
        FILES,
    );
    let running = lab.start_sweep("");
    wait_for("the command", || lab.path("started").exists().then_some(()));
    running.signal(Signal::SIGINT).expect(130, &["--resume"]);
    lab.assert_cleaned_up();
    lab.sweep("--resume").expect(0, &[]);
    assert_cells(&lab.runs(), &["run", "status"], &["1 ok"]);
}

#[test]
#[ignore = "needs root"]
fn what_a_command_has_mounted_in_its_folder_is_not_deleted() {
    let lab =
        lab_for("command = 'mkdir {dir}/m; mount --bind keep {dir}/m'\noperations = 1", FILES);
    std::fs::create_dir(lab.path("keep")).unwrap();
    lab.write("keep/file", "precious");
    let ended = lab.sweep("");
    shell(&format!("umount '{}'/*/m", lab.path("data").display()));
    ended.expect(0, &["teardown"]);
    assert_eq!(lab.read("keep/file"), "precious");
}

#[test]
#[ignore = "needs root and e2fsprogs"]
fn a_command_that_leaves_its_data_in_the_page_cache_gets_a_warning() {
    let lab = lab_for(
        "command = 'dd if=/dev/zero of={dir}/f bs=1M count=200 conv={conv}'\n\
         parameters.conv = 'notrunc'",
        FILES,
    );
    let disk = Disk::new(&lab, "image");
    shell(&format!("mkfs.ext4 -q {}", disk.path));
    let _mount = Mount::new(&disk.path, lab.path("data"));
    lab.sweep("--set workload.parameters.conv=notrunc,fsync").expect(0, &["unwritten-data"]);
    for row in lab.runs() {
        assert_eq!(row["bytes"], (200 << 20).to_string());
        assert_eq!(row["warnings"].contains("unwritten-data"), row["conv"] == "notrunc", "{row:?}");
    }
}
