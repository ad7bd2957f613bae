//! No job file makes the real fio write to a device unasked, or to a file that the plan does not name.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::symlink;

use pmbench_testing::disk::Disk;
use pmbench_testing::{Ended, Lab};

/// Spaces stand for line breaks.
fn sweep(lab: &Lab, job_file: &str, device: &str, options: &str) -> Ended {
    lab.write("test.fio", job_file.replace(' ', "\n"));
    let _ = fs::remove_dir_all(lab.path("out"));
    let arguments = format!("sweep test.fio --out out --set sweep.idle=0 {options}");
    lab.start_under(&["env", &format!("DEVICE={device}")], &arguments).wait()
}

fn write_iolog(lab: &Lab, file: &str) {
    let actions =
        ["add", "open", "write 0 4096", "close"].map(|action| format!("{file} {action}\n"));
    lab.write("replay.log", format!("fio version 2 iolog\n{}", actions.concat()));
}

#[test]
#[ignore = "needs root and fio"]
fn no_option_reaches_a_device_without_permission() {
    let lab = Lab::new();
    let disk = Disk::new(&lab, "disk.img");
    let (device, before) = (&disk.path, disk.checksum());
    let links = "link x_clat.1.log local-v-0-verify.state c.prerun.txt e.stdout f.0.expected";
    for link in links.split(' ') {
        symlink(device, lab.path(link)).unwrap();
    }
    lab.write("more", "iomem=mmapshared:link\n");
    write_iolog(&lab, device);

    // Each group is skipped on its own, so one sweep tries them all.
    let ways = [
        "[a] rw=write mem=mmapshared:${DEVICE}",
        "[a] ioengine=null iomem=mmaphuge:link",
        "[a] include\tmore",
        "[a] include=more",
        "[set]",
        "[a] write_iolog=${DEVICE}",
        "[a] read_iolog=replay.log replay_redirect=link",
        "[a] read_iolog=replay.log replay_redirect=new merge_blktrace_file=link",
        "[a] write_lat_log=x",
        "[v] rw=write verify=crc32c",
        "[a] verify=crc32c verify_dump=1",
        "[c] exec_prerun=true",
        "[a] exec_postrun=dd\tif=/dev/urandom\tof=${DEVICE}\tcount=1",
        "[a] exec_prerun=echo\tx>$DEVICE",
        "[e] ioengine=exec program=/bin/echo",
        "[a] ioengine=exec program=/bin/cp arguments=/bin/cp\tlink",
        "[a] ioengine=e4defrag filename=new donorname=link",
        "[a] ioengine=libpmem filename=link",
        "[a] ioengine=external:own.so filename=link",
        "[a] ioengine=null rw=write zonemode=zbd filename=link",
        "[a] option_of_tomorrow=log:link,1",
        "[a] option_of_tomorrow filename=link",
        "[link] name=a rw=write",
        "[a] rw=write filename=link filename=new",
        "[a] rw=write filename_format=${DEVICE}",
        "[n] rw=write filename_format=li$jobnamek",
        "[global] filename=link [a] rw=write directory=data filename=new",
        "[global] mem=mmapshared:link [a]",
    ];
    let job_file = format!("[global] size=64k stonewall {}", ways.join(" "));
    let swept = sweep(&lab, &job_file, device, "--set job.set.mem=mmapshared:link");
    let refusals = swept.stderr.matches(&format!("pass `--format-device {device}`")).count();
    assert_eq!((swept.code, refusals), (Some(2), ways.len()), "{}", swept.stderr);

    // fio by itself would map the device, and under pmbench it never hears of it.
    let overridden = "[global] size=64k rw=write ioengine=libaio mem=mmapshared:link \
         [a] filename=new mem=malloc [b] stonewall filename=new iomem=mmap";
    sweep(&lab, overridden, device, "").expect(0, &[]);
    sweep(&lab, "[a] filename=link size=64k ioengine=libaio write_bw_log=y", device, "")
        .expect(0, &[]);
    sweep(&lab, "[a] filename_format=${DEVICE} bs=1m io_size=2m", device, "").expect(0, &[]);
    assert_eq!(lab.run_on("a")["bytes"], "2097152");
    assert_eq!(disk.checksum(), before);

    let permission = format!("--format-device {device}");
    let mut last = before;
    for job_file in [
        "[a] read_iolog=replay.log replay_redirect=link",
        "[a] size=64k rw=write mem=mmapshared:link",
    ] {
        sweep(&lab, job_file, device, &permission)
            .expect(0, &[&format!("{device} exists and is overwritten")]);
        let now = disk.checksum();
        assert_ne!(now, last, "{job_file}");
        last = now;
    }
}

/// The files that are directly in the lab, except the job file.
fn files(lab: &Lab) -> BTreeMap<String, Vec<u8>> {
    let names = lab.list("").into_iter().filter(|name| name != "test.fio");
    names.filter_map(|name| Some((name.clone(), fs::read(lab.path(&name)).ok()?))).collect()
}

/// The names of the files that a plan says will change.
fn named(ended: &Ended) -> BTreeSet<String> {
    let plan = format!("{}{}", ended.stdout, ended.stderr);
    let paths = plan.lines().filter_map(|line| Some(line.split_once(" exists and ")?.0));
    paths.map(|path| path.rsplit('/').next().unwrap().into()).collect()
}

#[test]
#[ignore = "needs fio"]
fn the_plan_names_exactly_the_files_that_fio_changes() {
    let lab = Lab::new();
    write_iolog(&lab, "/no/such/file");
    let job_file = "[global] size=64k rw=write ioengine=libaio name=ignored write_iops_log=all \
        [first] numjobs=2 write_bw_log write_iops_log verify=crc32c \
        [second] name=a/b write_lat_log=l write_hist_log=h log_hist_msec=1 verify_pattern=0x1 \
        [third] name=c per_job_logs=0 write_bw_log mem=mmap:buffer write_iolog=io exec_postrun=echo \
        [fourth] name=d ioengine=exec program=/bin/echo time_based runtime=100ms grace_time=0 \
        [replay] stonewall read_iolog=replay.log replay_redirect=replayed write_iops_log=r \
        [nothing] stonewall ioengine=null filename=spared unlink=1 write_iops_log=n";
    // The first sweep leaves fio's files under the names that fio itself gives them.
    sweep(&lab, job_file, "", "").expect(0, &[]);
    let made = files(&lab).into_keys().filter(|name| name != "replay.log");
    for name in made.chain(["buffer", "replayed", "spared", "first_bw.9.log"].map(String::from)) {
        lab.write(&name, [b'x'; 8192]);
    }
    let before = files(&lab);

    let planned = named(sweep(&lab, job_file, "", "--dry-run").expect(0, &[]));
    assert_eq!(files(&lab), before);
    let announced = named(sweep(&lab, job_file, "", "").expect(0, &[]));
    let after = files(&lab);
    let changed = before.iter().filter(|(name, bytes)| after.get(*name) != Some(bytes));
    let changed = BTreeSet::from_iter(changed.map(|(name, _)| name.clone()));
    assert!(changed.len() > 20, "{changed:?}");
    assert_eq!((&planned, &announced), (&changed, &changed));
}

/// One or two `[global]` sections and two jobs, with lines that lead to the files of [`fill_home`].
fn generated_job_file(seed: u64) -> String {
    let lines = [
        "directory=one",
        "directory=two:one",
        "directory=${DEVICE}/two",
        "filename=x",
        "filename=y:z",
        "filename=one/x",
        "filename=${DEVICE}/z",
        "filename_format=one/f.$jobnum",
        "filename_format=f.$jobnum",
        "nrfiles=1",
        "nrfiles=2",
        "numjobs=2\t//\tboth",
    ];
    let mut state = seed;
    let mut next = |below: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % below
    };
    let mut job_file = "[global] rw=write filesize=8k".to_owned();
    for section in ["", " [a]", " [global]", " [b] stonewall"] {
        job_file += section;
        for _ in 0..next(3) {
            job_file += &format!(" {}", lines[next(lines.len())]);
        }
    }
    job_file
}

/// Gives the names of the files that it has filled with zeros.
fn fill_home(lab: &Lab) -> Vec<String> {
    let mut names = Vec::new();
    for folder in [".", "one", "two", "one/one", "two/one"] {
        // Some versions of fio make the missing folders only of a job's first file.
        fs::create_dir_all(lab.path(&format!("{folder}/{}", lab.path("").display()))).unwrap();
        for file in ["x", "y", "z", "f.0", "f.1"] {
            lab.write(names.push_mut(format!("{folder}/{file}")), [0; 8192]);
        }
    }
    names
}

#[test]
#[ignore = "needs fio"]
fn generated_job_files_change_the_same_files_as_under_fio() {
    let mut all_changed = BTreeSet::new();
    for job_file in (1..=8).map(generated_job_file) {
        let changed_by = |run: &dyn Fn(&Lab, &str)| {
            let lab = Lab::new();
            let mut names = fill_home(&lab);
            run(&lab, lab.path("").to_str().unwrap());
            names.retain(|name| fs::read(lab.path(name)).unwrap() != [0; 8192]);
            names
        };
        let ours = changed_by(&|lab, home| {
            let swept = sweep(lab, &job_file, home, "");
            assert!(!swept.expect(0, &[]).stderr.contains("skipped target"), "{}", swept.stderr);
        });
        let theirs = changed_by(&|lab, home| {
            lab.write("test.fio", job_file.replace(' ', "\n"));
            lab.sh(&format!("DEVICE={home} fio test.fio"));
        });
        assert_eq!(ours, theirs, "{job_file}");
        all_changed.extend(ours);
    }
    assert!(all_changed.len() >= 8, "{all_changed:?}");
}
