//! The same job file, run by pmbench's own engines and by the real fio, under strace.

use std::collections::BTreeMap;

use pmbench_testing::{Lab, number, shell};

/// A call, with its length and offset where it has them.
type Call = (String, u64, u64);
/// For each file, the calls of each thread that did I/O on it, sorted.
type Trace = BTreeMap<String, Vec<Vec<Call>>>;

const STRACE: &str =
    "strace -ff -y -s0 -e trace=pread64,pwrite64,fsync,fdatasync,fadvise64,openat -o";

fn read_trace(lab: &Lab, prefix: &str) -> Trace {
    let mut trace = Trace::new();
    for log in
        lab.list("").iter().filter(|name| name.starts_with(prefix)).map(|name| lab.read(name))
    {
        let lines: Vec<_> = log
            .lines()
            .filter(|line| line.contains("/data/") && !line.contains("ENOENT"))
            .collect();
        // Only a job gives this advice, and whoever lays the files out does not.
        let Some(start) = lines
            .iter()
            .position(|line| line.contains("FADV_RANDOM") || line.contains("FADV_SEQUENTIAL"))
        else {
            continue;
        };
        let opened = lines[..start].iter().rfind(|line| line.starts_with("openat")).unwrap();
        let flags =
            ["O_SYNC", "O_DSYNC", "O_DIRECT"].into_iter().filter(|flag| opened.contains(flag));
        let call = |line: &&str| {
            let (name, rest) = line.split_once('(')?;
            let mut numbers =
                rest.rsplit_once(')')?.0.rsplit(", ").map(|word| word.parse().unwrap_or(0));
            let (offset, len) = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
            (!["openat", "fadvise64"].contains(&name)).then(|| (name.to_owned(), len, offset))
        };
        let calls =
            flags.map(|flag| (flag.to_owned(), 0, 0)).chain(lines[start..].iter().filter_map(call));
        let file = lines[start].split_once('>').unwrap().0.rsplit('/').next().unwrap();
        trace.entry(file.into()).or_default().push(calls.collect());
    }
    trace.values_mut().for_each(|threads| threads.sort());
    trace
}

/// Checks that the bytes agree, and returns our trace and fio's.
fn both(job_file: &str) -> (Trace, Trace) {
    let lab = Lab::new();
    lab.write("test.fio", format!("[global]\ndirectory=data\n{job_file}\n").replace(' ', "\n"));
    let wrapper = format!("{STRACE} ours");
    let swept = lab
        .start_under(
            &Vec::from_iter(wrapper.split(' ')),
            "sweep test.fio --out out --set sweep.idle=0",
        )
        .wait();
    assert!(!swept.expect(0, &[]).stderr.contains("through fio"), "{}", swept.stderr);
    lab.assert_cleaned_up();

    let printed = shell(&format!(
        "cd '{}'; {STRACE} theirs fio --output-format=json test.fio",
        lab.path("").display()
    ));
    let report: serde_json::Value =
        serde_json::from_str(&printed[printed.find('{').unwrap()..]).unwrap();
    let sides =
        report["jobs"].as_array().unwrap().iter().flat_map(|job| [&job["read"], &job["write"]]);
    let bytes: f64 = sides.map(|side| side["io_bytes"].as_f64().unwrap()).sum();
    assert_eq!(lab.runs().iter().map(|run| number(run, "bytes")).sum::<f64>(), bytes, "{job_file}");

    let (ours, theirs) = (read_trace(&lab, "ours."), read_trace(&lab, "theirs."));
    assert!(!ours.is_empty() && ours.keys().eq(theirs.keys()), "{job_file}");
    (ours, theirs)
}

fn offsets(calls: &[Call], name: &str) -> Vec<u64> {
    calls.iter().filter(|call| call.0.starts_with(name)).map(|call| call.2).collect()
}

#[test]
#[ignore = "needs fio and strace"]
fn sequential_jobs_make_the_very_same_calls() {
    for job_file in [
        "[a] size=64k",
        "[a] rw=write size=10k",
        "[a] rw=write bs=4KiB size=1MiB",
        "[a] rw=write kb_base=1000 bs=4k size=64KiB",
        "[a] readwrite=write blocksize=$pagesize*2 size=0x10000 sync=dsync;remark",
        "[a] rw=write size=16k io_size=26k sync=1",
        "[a] size=64k io_size=16k buffered=0",
        "[a] rw=write size=16k loops=3 offset=6k",
        "[a] filename=shared size=16k numjobs=3 offset_increment=32k",
        "[a] rw=write size=40k fsync=3",
        "[a] rw=write size=32k fdatasync=2 end_fsync=1",
        "size=32k [a] rw=write numjobs=2 [global] bs=8k [b] [c] stonewall bs=1k",
        "filename=f size=32k [w] rw=write fallocate=none [r] wait_for_previous",
    ] {
        let (ours, theirs) = both(job_file);
        assert_eq!(ours, theirs, "{job_file}");
    }
}

#[test]
#[ignore = "needs fio and strace"]
fn random_jobs_visit_the_same_blocks_in_each_pass() {
    for job_file in [
        "[a] rw=randwrite size=1m",
        "[a] rw=randread size=1m offset=12k loops=2",
        "[a] rw=randrw size=1m io_size=2m",
    ] {
        let passes = |trace: Trace| {
            let all = offsets(&trace["a.0.0"][0], "p");
            assert!(!all[..256].is_sorted());
            let sorted = |pass: &[u64]| std::collections::BTreeSet::from_iter(pass.to_vec());
            Vec::from_iter(all.chunks(256).map(sorted))
        };
        let (ours, theirs) = both(job_file);
        assert_eq!(passes(ours), passes(theirs), "{job_file}");
    }
}

#[test]
#[ignore = "needs fio and strace"]
fn without_the_map_blocks_repeat_and_a_mix_keeps_its_share_and_two_places() {
    for trace in
        <[Trace; 2]>::from(both("size=4m [a] rw=randwrite norandommap [b] rw=rw rwmixwrite=25"))
    {
        let distinct =
            std::collections::HashSet::<u64>::from_iter(offsets(&trace["a.0.0"][0], "p")).len();
        // 1 - 1/e of 1024.
        assert!((600..700).contains(&distinct), "{distinct}");
        let (reads, writes) =
            (offsets(&trace["b.0.0"][0], "pread"), offsets(&trace["b.0.0"][0], "pwrite"));
        assert!((200..312).contains(&writes.len()));
        assert!(
            [reads, writes]
                .iter()
                .all(|all| all.iter().zip(0..).all(|(&offset, block)| offset == block * 4096))
        );
    }
}
