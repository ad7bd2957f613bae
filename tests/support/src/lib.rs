//! What the tests of the real binary share: a scratch folder to run pmbench in, its output,
//! snapshots, loop devices, simulated meters and a Slurm cluster.
//!
//! # Invariants
//!
//! - A test that lacks a tool fails. It never passes without having run.
//! - A message is pinned by a snapshot, and data by an assertion.

// A panic is how a test fails.
#![allow(clippy::unwrap_used, clippy::new_without_default)]

pub mod crash;
pub mod disk;
pub mod powercap;
pub mod programs;
pub mod shards;
pub mod simulator;
pub mod slurm;
pub mod synthetic;

mod snapshot;

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, geteuid};
use snapshot::Transcript;
use tempfile::TempDir;

/// The checkout.
pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
pub const FILES: &str = "[[target]]\nname = 'files'\ndirectory = 'data'\n";
/// In the variable `TEST_PASSWORD`.
pub const PASSWORD: &str = "Xq7zebra&k=ü 9";
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(400);
const NOBODY: u32 = 65534;

/// A row of a CSV file, by column name, as a user's script would read it.
pub type Row = HashMap<String, String>;

/// The path of the `pmbench` that is tested.
pub fn binary() -> String {
    std::env::var("CARGO_BIN_EXE_pmbench").expect("Cargo names the binary when it runs a test")
}

/// Whether generated files of the manual are to be written anew, as the snapshots are.
pub fn is_updating() -> bool {
    std::env::var("INSTA_UPDATE").is_ok_and(|mode| mode == "always")
}

/// A root folder that `setup/releases` has unpacked.
pub fn other_release(name: &str) -> PathBuf {
    let folder =
        std::env::var_os("PMBENCH_RELEASES").unwrap_or("/var/cache/pmbench/releases".into());
    let root = Path::new(&folder).join(name);
    assert!(root.is_dir(), "{} is missing; run setup/releases", root.display());
    root
}

#[track_caller]
pub fn parse_rows(text: &str) -> Vec<Row> {
    assert!(text.ends_with('\n'), "it is cut off: {text}");
    csv::Reader::from_reader(text.as_bytes()).deserialize().map(Result::unwrap).collect()
}

pub fn number(row: &Row, column: &str) -> f64 {
    row[column].parse().unwrap_or_else(|_| panic!("{column} is no number in {row:?}"))
}

pub struct Lab {
    folder: TempDir,
    transcript: Arc<Transcript>,
}

impl Lab {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let lab = Self { transcript: Arc::new(Transcript::new(folder.path())), folder };
        for folder in ["", "data", "tmp"].map(|name| lab.path(name)) {
            fs::create_dir_all(&folder).unwrap();
            fs::set_permissions(folder, fs::Permissions::from_mode(0o777)).unwrap();
        }
        lab
    }

    /// With `test.toml`: one short repetition of small writes on `targets`.
    pub fn with(targets: &str) -> Self {
        let lab = Self::new();
        lab.configure(targets);
        lab
    }

    /// With the result folder `out`.
    pub fn with_results(results: &synthetic::Synthetic) -> Self {
        let lab = Self::new();
        results.write(&lab.path("out")).unwrap();
        lab
    }

    pub fn configure(&self, targets: &str) {
        let start = "[workload]\nrw = 'randwrite'\nsize = '1m'\nruntime = '200ms'\nramp_time = '20ms'\n\
                     [sweep]\nrepetitions = 1\nidle = 0\n";
        self.write("test.toml", format!("{start}{targets}\n"));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn list(&self, name: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(name)).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.map(|e| e.file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// `wrapper` is a program, with arguments, that runs the rest.
    pub fn start_under(&self, wrapper: &[&str], arguments: &str) -> Running {
        // Under nohup or in the background, pmbench would inherit that signals are ignored.
        self.spawn(
            Command::new("env").arg("--default-signal").args(wrapper).arg(binary()),
            arguments,
        )
    }

    pub fn start(&self, arguments: &str) -> Running {
        self.start_under(&[], arguments)
    }

    pub fn run(&self, arguments: &str) -> Ended {
        self.start(arguments).wait()
    }

    /// Sweeps `test.toml` into `out`.
    pub fn sweep(&self, options: &str) -> Ended {
        self.start_sweep(options).wait()
    }

    pub fn start_sweep(&self, options: &str) -> Running {
        self.start(&format!("sweep test.toml --out out {options}"))
    }

    pub fn run_without_root(&self, arguments: &str) -> Ended {
        // By another process: a fork of ours could hold the copy open for writing.
        shell(&format!("install -m 755 '{}' '{}'", binary(), self.path("pmbench").display()));
        let mut command = Command::new(self.path("pmbench"));
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        self.spawn(&mut command, arguments).wait()
    }

    fn spawn(&self, command: &mut Command, arguments: &str) -> Running {
        let logs = tempfile::tempdir().unwrap();
        let log = |name| File::create(logs.path().join(name)).unwrap();
        command.args(shlex::split(arguments).unwrap()).current_dir(&self.folder);
        command.env("TMPDIR", self.path("tmp")).env("TEST_PASSWORD", PASSWORD).process_group(0);
        let child =
            command.stdin(Stdio::null()).stdout(log("stdout")).stderr(log("stderr")).spawn();
        Running {
            child: child.unwrap_or_else(|error| panic!("{command:?}: {error}")),
            logs,
            arguments: arguments.into(),
            transcript: self.transcript.clone(),
        }
    }

    /// Fails unless the file is whole and every row has every column.
    pub fn rows(&self, name: &str) -> Vec<Row> {
        parse_rows(&self.read(name))
    }

    /// Every file below `folder`, by its path from there.
    pub fn tree(&self, folder: &str) -> BTreeMap<String, Vec<u8>> {
        let names = shell(&format!("cd '{}' && find . -type f", self.path(folder).display()));
        names
            .lines()
            .map(|name| (name[2..].into(), fs::read(self.path(folder).join(name)).unwrap()))
            .collect()
    }

    /// The page after its scripts have run in Chromium, without any network.
    pub fn browse(&self, page: &str, width: u32) -> String {
        shell(&format!(
            "cd '{}' && HOME=$PWD/tmp timeout 120 chromium --headless --no-sandbox --disable-gpu --no-first-run \
             --disable-background-networking --host-resolver-rules='MAP * ~NOTFOUND' --user-data-dir=tmp/profile \
             --window-size={width},900 --virtual-time-budget=10000 --dump-dom \"file://$PWD/{page}\"",
            self.path("").display()
        ))
    }

    pub fn runs(&self) -> Vec<Row> {
        self.rows("out/runs.csv")
    }

    pub fn run_on(&self, target: &str) -> Row {
        self.runs().into_iter().find(|row| row["target"] == target).expect(target)
    }

    pub fn manifest(&self) -> serde_json::Value {
        serde_json::from_str(&self.read("out/manifest.json")).unwrap()
    }

    /// Waits until a job has its file somewhere below `folder`, and returns its path.
    pub fn await_job_file(&self, folder: &str) -> PathBuf {
        fn find(folder: &Path) -> Option<PathBuf> {
            let mut paths = fs::read_dir(folder).ok()?.flatten().map(|entry| entry.path());
            paths.find_map(|path| if path.ends_with("job-0") { Some(path) } else { find(&path) })
        }
        wait_for("a job's file", || find(&self.path(folder)))
    }

    /// Looks for its start, which no encoding changes.
    #[track_caller]
    pub fn assert_keeps_secret(&self, ended: &Ended, secret: &str) {
        let files = self.list("out").into_iter().filter(|name| name.contains('.'));
        let texts = files.map(|name| self.read(&format!("out/{name}")));
        for text in texts.chain([ended.stdout.clone(), ended.stderr.clone()]) {
            assert!(!text.contains(&secret[..7]), "{text}");
        }
    }

    #[track_caller]
    pub fn assert_cleaned_up(&self) {
        let left = [self.list("data"), self.list("tmp")].concat();
        assert!(left.is_empty() && !self.path("out/leftovers.json").exists(), "left: {left:?}");
    }
}

pub struct Running {
    child: Child,
    logs: TempDir,
    arguments: String,
    transcript: Arc<Transcript>,
}

impl Running {
    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    /// To its process group, as a terminal sends Ctrl-C.
    pub fn signal(self, signal: Signal) -> Ended {
        killpg(Pid::from_raw(self.pid()), signal).unwrap();
        self.wait()
    }

    pub fn stdout(&self) -> String {
        self.log("stdout")
    }

    pub fn stderr(&self) -> String {
        self.log("stderr")
    }

    pub fn wait(mut self) -> Ended {
        let status = wait_for("pmbench to end", || self.child.try_wait().unwrap());
        let ended = Ended {
            code: status.code(),
            stdout: self.stdout(),
            stderr: self.stderr(),
            arguments: self.arguments.clone(),
            transcript: self.transcript.clone(),
        };
        assert!(!ended.stderr.contains("panicked"), "{}", ended.stderr);
        ended
    }

    fn log(&self, name: &str) -> String {
        fs::read_to_string(self.logs.path().join(name)).unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[derive(Debug)]
#[must_use]
pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    arguments: String,
    transcript: Arc<Transcript>,
}

impl Ended {
    /// Checks the exit status, and that standard error has each of `names`: a file, a key, a code,
    /// a number or the user's own text. A sentence belongs in a [snapshot](Self::snapshot).
    #[track_caller]
    pub fn expect(&self, code: i32, names: &[&str]) -> &Self {
        assert_eq!(self.code, Some(code), "{}\n{}", self.stdout, self.stderr);
        assert_mentions(&self.stderr, names);
        self
    }

    /// Like [`expect`](Self::expect), for standard output.
    #[track_caller]
    pub fn prints(&self, names: &[&str]) -> &Self {
        assert_mentions(&self.stdout, names);
        self
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, names: &[&str]) {
    for name in names {
        assert!(text.contains(name), "{name:?} is not in:\n{text}");
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn shell(script: &str) -> String {
    let output = Command::new("sh")
        .args(["-ec", &format!("PATH=$PATH:/usr/sbin:/sbin; {script}")])
        .output()
        .unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

/// The process that makes the load of the sweep `parent`, once it is there.
pub fn await_worker(parent: i32) -> procfs::process::Process {
    wait_for("the jobs", || {
        let is_worker =
            |stat: procfs::process::Stat| stat.ppid == parent && stat.comm == "pmbench-jobs";
        procfs::process::all_processes().ok()?.flatten().find(|p| p.stat().is_ok_and(is_worker))
    })
}
