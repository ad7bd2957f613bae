//! The engines make the system calls that their settings name.

use std::collections::HashSet;

use nix::sys::statfs::{TMPFS_MAGIC, statfs};

use pmbench_testing::{Lab, assert_mentions, number};

const BLOCKS: usize = 64;
const BS: u64 = 4096;

/// For each job, its calls on its file after the layout.
fn traced(engine: &str, settings: &str) -> Vec<Vec<String>> {
    let lab =
        Lab::with(&format!("[[target]]\nname = 't'\ndirectory = 'data'\nengine = '{engine}'"));
    let sets: String = settings.split(' ').map(|set| format!(" --set workload.{set}")).collect();
    let strace = ["strace", "-ff", "-y", "-s0", "-o", "tmp/trace"];
    let arguments = format!(
        "sweep test.toml --out out --set workload.size=256k --set workload.runtime=1s{sets}"
    );
    lab.start_under(&strace, &arguments).wait().expect(0, &[]);
    let calls = |file: String| {
        let text = lab.read(&format!("tmp/{file}"));
        let own = |line: &&str| line.contains("/job-") || line.starts_with("msync");
        let calls: Vec<_> = text.lines().filter(own).map(String::from).collect();
        // The layout writes every byte, and makes it durable.
        let synced = calls.iter().position(|call| call.starts_with("fsync"))?;
        assert!(calls[synced - 1].starts_with("write") && calls[synced - 1].ends_with("= 262144"));
        let is_upkeep = |call: &String| call.starts_with("close") || call.starts_with("fcntl");
        Some(calls[synced + 1..].iter().filter(|call| !is_upkeep(call)).cloned().collect())
    };
    lab.list("tmp").into_iter().filter_map(calls).collect()
}

fn named<'a>(calls: &'a [String], name: &'a str) -> impl Iterator<Item = &'a String> {
    calls.iter().filter(move |call| call.split('(').next() == Some(name))
}

/// The last argument of `pread64` and `pwrite64`, in blocks.
fn blocks(calls: &[String], name: &str) -> Vec<u64> {
    let offset = |call: &String| call.rsplit_once(')')?.0.rsplit(' ').next()?.parse::<u64>().ok();
    named(calls, name).map(|call| offset(call).unwrap() / BS).collect()
}

#[test]
#[ignore = "needs strace"]
fn each_psync_job_visits_each_block_of_its_own_file_once_per_pass() {
    let jobs = traced("psync", "numjobs=2");
    assert_eq!(jobs.len(), 2);
    let mut orders = HashSet::new();
    for calls in &jobs {
        let own = if calls[0].contains("/job-0") { "/job-0" } else { "/job-1" };
        assert!(calls.iter().all(|call| call.contains(own)));
        assert!(!calls[0].contains("SYNC") && !calls[0].contains("O_DIRECT"));
        let blocks = blocks(calls, "pwrite64");
        for pass in blocks.chunks_exact(BLOCKS).take(2) {
            let mut sorted = pass.to_vec();
            sorted.sort();
            assert!(sorted != pass && sorted.into_iter().eq(0..BLOCKS as u64));
            orders.insert(pass.to_vec());
        }
    }
    assert_eq!(orders.len(), 4);
}

#[test]
#[ignore = "needs strace"]
fn sync_and_direct_reach_open() {
    for (setting, flag) in
        [("sync=true", "O_SYNC"), ("sync=dsync", "O_DSYNC"), ("direct=true", "O_DIRECT")]
    {
        assert_mentions(&traced("psync", setting)[0][0], &["openat", flag]);
    }
}

#[test]
#[ignore = "needs strace"]
fn fsync_follows_every_nth_write() {
    for flush in ["fsync", "fdatasync"] {
        let calls = traced("sync", &format!("rw=write {flush}=3")).remove(0);
        let names = calls.iter().filter_map(|call| call.split('(').next());
        let names: Vec<_> = names.filter(|name| ["write", flush].contains(name)).collect();
        assert!(
            names.len() >= 4
                && names.chunks_exact(4).all(|n| n == ["write", "write", "write", flush])
        );
    }
}

#[test]
#[ignore = "needs strace"]
fn sync_seeks_only_when_it_must() {
    let calls = traced("sync", "rw=read").remove(0);
    let reads = named(&calls, "read").count();
    assert!(reads > BLOCKS && named(&calls, "lseek").count() == (reads - 1) / BLOCKS);
    assert_mentions(&calls[0], &["O_RDONLY"]);
}

#[test]
#[ignore = "needs strace"]
fn a_mapped_file_asks_for_map_sync_or_lives_in_memory() {
    let calls = traced("nt", "sync=true").remove(0);
    let maps: Vec<_> = named(&calls, "mmap").collect();
    let in_memory = statfs(&std::env::temp_dir()).unwrap().filesystem_type() == TMPFS_MAGIC;
    assert_eq!(maps[0].contains("MAP_SYNC"), !in_memory);
    let fell_back = maps[0].contains("EOPNOTSUPP");
    assert_eq!(maps.len(), 1 + usize::from(fell_back));
    // Without MAP_SYNC, only msync makes a write to a disk durable.
    assert_eq!(named(&calls, "msync").count() > 1, fell_back);
    assert_eq!(named(&calls, "pwrite64").count() + named(&calls, "write").count(), 0);
}

#[test]
fn every_engine_runs_every_pattern_in_its_directions() {
    let engines = ["sync", "psync", "null", "nt", "clwb", "clflushopt"];
    let target = |engine| {
        format!("[[target]]\nname = '{engine}'\ndirectory = '/dev/shm'\nengine = '{engine}'\n")
    };
    let lab = Lab::with(&engines.map(target).concat());
    let swept = lab.sweep(
        "--set workload.rw=read,write,randread,randwrite,rw,randrw --set workload.rwmixread=80",
    );
    swept.expect(0, &[]);
    let runs = lab.runs();
    // Only a CPU without the instruction may lose an engine.
    let flags = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    assert_eq!(
        runs.len(),
        6 * (4 + engines[4..].iter().filter(|name| flags.contains(*name)).count())
    );
    for run in &runs {
        let expected = match &*run["rw"] {
            "read" | "randread" => 1.0..=1.0,
            "write" | "randwrite" => 0.0..=0.0,
            _ => 0.7..=0.9,
        };
        assert!(expected.contains(&(number(run, "read_bytes") / number(run, "bytes"))), "{run:?}");
        assert_eq!(run["engine"], run["target"]);
    }
}
