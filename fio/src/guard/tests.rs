//! The guard on files. `tests/sweeps/job_guard.rs` holds it against the real fio, and on devices.

use std::fs;
use std::os::unix::fs::symlink;

use tempfile::TempDir;

use super::*;
use crate::{Limits, Placed, Script, Setting, Translation};

const LIMITS: Limits = Limits { numjobs: 16, block_bytes: 1 << 30, size_bytes: 1 << 40 };

/// A folder with the files `mine` of 8 KiB and `sub/old`, and `link` to the first.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        let home = Self(tempfile::tempdir().unwrap());
        fs::create_dir(home.path("sub")).unwrap();
        fs::write(home.path("mine"), [1; 8192]).unwrap();
        fs::write(home.path("sub/old"), [1; 8192]).unwrap();
        symlink("mine", home.path("link")).unwrap();
        home
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    /// Spaces stand for line breaks, and `@` for the folder.
    fn script(&self, text: &str) -> Script {
        let text = format!("[global] directory=@ {text}").replace(' ', "\n");
        Script::read("a.fio".as_ref(), &text.replace('@', self.path("").to_str().unwrap())).unwrap()
    }

    /// The names of the files that change.
    fn changes(&self, text: &str) -> Result<Vec<String>> {
        let files = Files::of_jobs(&Job::all(&self.script(text), &LIMITS)?)?;
        let changes = files.iter().flat_map(|files| &files.changes);
        let mut names = Vec::from_iter(changes.map(|change| {
            change.path.strip_prefix(self.path("")).unwrap().to_string_lossy().into_owned()
        }));
        names.dedup();
        Ok(names)
    }
}

#[test]
fn each_way_to_a_file_names_it() {
    let home = Home::new();
    for text in [
        "[a] rw=write filename=link",
        "[a] rw=trim filename=new:mine",
        "[a] ioengine=libpmem filename=mine",
        "[a] rw=write filename=mine filename=new",
        "filename=mine [a] rw=write directory=@sub filename=old2",
        "[a] rw=write filename=/mine",
        "[mi] rw=write filename_format=$jobnamene",
        "iomem=mmaphuge:@link [a]",
        "mem=malloc [a] iomem=mmap:\t@mine",
        "[a] ioengine=null write_iolog=@mine",
        "[a] read_iolog=log replay_redirect=mine size=1g",
        "[a] read_iolog=log replay_redirect=new merge_blktrace_file=@mine",
        "[a] ioengine=e4defrag filename=new donorname=@mine",
        "[a] ioengine=net proto=unix listen filename=@mine",
        "[a] ioengine=pmemblk filename=mine,4096,1024",
        "[mi] ioengine=external:own.so filename_format=$JOBNAMEne",
        "[a] future=kind:@link,1",
        "[a] future=path='mine'",
        "[a] future filename=mine",
    ] {
        assert_eq!(home.changes(text).unwrap(), ["mine"], "{text}");
    }
    fs::create_dir(home.path("empty")).unwrap();
    assert_eq!(
        home.changes("directory=/ opendir=@sub [a] opendir=@empty rw=write").unwrap(),
        ["sub/old"]
    );
}

#[test]
fn jobs_that_harm_nothing_name_nothing() {
    let home = Home::new();
    for text in [
        "[a] filename=mine size=8k ioengine=libaio iodepth=4 buffer_pattern='@mine'",
        "[a] filename=mine size=4k offset=50%",
        "[a] filename=mine size=100% offset=4k",
        "[a] directory=/ opendir=@sub size=8k",
        "[a] rw=write filename=@mine",
        "filename=old [a] rw=write directory=@sub",
        "filename=new:mine [a] rw=write nrfiles=1",
        "[a] rw=write filename=old directory=@:@sub numjobs=2",
        "[a] filename_format=mine",
        "[a] rw=write directory=/ filename=/dev/null mem=mmapshared:/dev/zero write_iolog=@new",
        "mem=mmap:@mine [a] iomem=mmap",
        "[a] ioengine=null rw=write filename=mine unlink=1",
        "[a] ioengine=xnvme filename=mine",
        "[a] ioengine=pmemblk filename=new,4096,1024 unlink=1",
        "[a] exec_prerun=cat\t@mine\t>/dev/null",
        "[runs-1..4] filename_format=$jobname..$filenum",
    ] {
        assert_eq!(home.changes(text).unwrap(), [""; 0], "{text}");
    }
}

#[test]
fn what_would_delete_a_file_or_lead_out_of_sight_is_refused() {
    let home = Home::new();
    for (text, reason) in [
        ("[a] filename=mine size=8k offset=50%", "would replace it"),
        ("[a] filename=mine size=6k offset=10%", "would replace it"),
        ("[a] filename=mine size=4k file_append=1", "would replace it"),
        ("size=8k offset=100 [a] filename=mine kb_base=1000", "would replace it"),
        ("[a] filename=mine filesize=4k-16k", "plain size"),
        ("[a] directory=/ opendir=@sub size=1m", "would replace it"),
        ("[a] directory=/ opendir=@ nrfiles=1 size=16k", "would replace it"),
        ("[a] filename=mine ioengine=filedelete", "only its own files"),
        ("[a] ioengine=nfs filename=mine unlink=1", "only its own files"),
        ("[a] ioengine=nbd rw=write", "cannot tell"),
        ("[a] read_iolog=log", "add `replay_redirect`"),
        ("[a] read_iolog=log ioengine=null zonemode=zbd", "add `replay_redirect`"),
        ("[a] nrfiles=1g", "the limit is"),
        ("[a] opendir=@sub", "before each file"),
        ("[a] filename=/dev/null", "remove `directory`"),
        ("[a] filename_format=/dev/null", "remove `directory`"),
        ("[a] directory=/dev filename_format=no-such-disk$jobnum", "does not exist"),
        ("[a] directory=@:@sub numjobs=2 filename_format=old", "all of them, or none"),
        ("[a] filename=new/../mine", "`..` behind"),
        ("[../nothing] name=a filename_format=$JobName", "leads out"),
        ("[a] filename_format=new/.$clientuid./mine", "leads out"),
        ("[a] ioengine=e4defrag donorname=../mine", "leads out"),
        ("[a] cgroup=../../../tmp", "leads out"),
    ] {
        let error = format!("{:#}", home.changes(text).expect_err(text));
        assert!(error.contains(reason), "{text}: {error}");
    }
}

#[test]
fn a_path_that_fio_would_cut_short_is_refused() {
    let home = Home::new();
    fs::write(home.path("mine#2"), "").unwrap();
    symlink("mine#2", home.path("second")).unwrap();
    let jobs = Job::all(&home.script("[a] filename=second [b] filename=mine"), &LIMITS).unwrap();
    let files = Files::of_jobs(&jobs).unwrap();
    assert!(files[0].ensure_fio_reads_paths().is_err());
    assert!(files[1].ensure_fio_reads_paths().is_ok());
}

#[test]
fn fio_gets_no_path_that_a_later_line_overrides() {
    let home = Home::new();
    let keys = RESOLVED.into_iter().chain(LOGS.map(|(key, _)| key));
    for key in keys.filter(|&key| key != "filename") {
        let script = home.script(&format!("{key}=first:path [a] {key}=second:path {key}=@sub/new"));
        let jobs = Job::all(&script, &LIMITS).unwrap();
        let files = Files::of_jobs(&jobs).unwrap();
        let placed = Placed { job: &jobs[0], files: &files[0], cpus: &[], memory_node: None };
        let given = Translation::of(&script, &[placed], &mut |parent| Ok(parent.into())).unwrap();
        let given = format!("{} {:?}", given.text, given.environment);
        assert!(!given.contains(":path"), "{given}");
    }
}

#[test]
fn what_is_set_for_a_job_file_replaces_its_files() {
    let home = Home::new();
    let named = |key: &str, value: &Path| {
        let mut script = home.script("filename=old [a] filename=link");
        script.sections[1].settings.push(Setting::new(key, value.to_str(), "--set").unwrap());
        Files::of_jobs(&Job::all(&script, &LIMITS).unwrap()).unwrap().remove(0).named
    };
    let existing = |name| Named::Existing { path: home.path(name), bytes: 8192 };
    assert_eq!(named("filename", &home.path("sub/old")), [existing("sub/old")]);
    let new = Named::Own { parent: home.path("sub"), name: "link".into() };
    assert_eq!(named("directory", &home.path("sub")), [existing("sub/old"), new]);
}
