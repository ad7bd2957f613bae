//! Follows an array until each shard has finished.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use pmbench_host::interrupt;
use pmbench_schema::{Shard, replace_file};
use pmbench_store::{Folder, read_json, write_json};
use serde::{Deserialize, Serialize};

use crate::Work;
use crate::commands::{self, Task};
use crate::script::{quote, script};

const SHARDS_FOLDER: &str = "shards";
const DEFAULT_SHARDS: u32 = 4;
const SCRIPT: &str = "job.sh";
const JOBS: &str = "jobs.json";
const LOG_LINES: usize = 12;
const LOG_TAIL_BYTES: i64 = 64 << 10;
/// Of one shard in a row, without any progress.
const MAX_LOSSES: u32 = 3;
/// Looks that must miss a task, since its last files may still be on their way to this host.
const MISSES: u32 = 2;

/// The shards of a piece of [`Work`], with the result folder for the whole.
pub struct Array {
    pub(crate) work: Work,
    pub(crate) shards: u32,
    /// It gets a folder and a log for each shard, and must be on every node.
    folder: PathBuf,
    /// None in a dry run.
    out: Option<Folder>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Standing {
    /// Of all shards.
    pub parts: usize,
    pub finished: u32,
    pub running: u32,
    pub waiting: u32,
    /// Slurm's word for why the first one waits.
    pub reason: String,
}

pub enum Event {
    Submitted {
        job: u64,
        shards: usize,
    },
    Lost(Shard),
    Progress(Standing),
    /// Slurm does not answer, and is asked again.
    Silence(String),
}

/// For a resume.
#[derive(Default, Serialize, Deserialize)]
struct Jobs {
    shards: u32,
    numbers: Vec<u64>,
}

#[derive(Clone, Default)]
struct Watch {
    is_finished: bool,
    parts: usize,
    misses: u32,
    losses: u32,
    parts_at_loss: usize,
}

impl Array {
    /// Claims the result folder or, for a resume, takes it up.
    pub fn plan(work: Work) -> Result<Self> {
        let out = work.out.as_deref();
        let mut earlier_shards = None;
        if work.resume {
            let out =
                out.context("with `--executor slurm`, `--resume` needs the folder as `--out`")?;
            let jobs = Jobs::read(&out.join(SHARDS_FOLDER))?.with_context(|| {
                format!(
                    "{} was not started by `--executor slurm`; name its folder with `--out`",
                    out.display()
                )
            })?;
            earlier_shards = Some(jobs.shards);
        }
        let (most, noun) = work.most_shards;
        let shards = work.shards.or(earlier_shards).unwrap_or(DEFAULT_SHARDS.min(most as u32));
        ensure!(
            earlier_shards.is_none_or(|earlier| earlier == shards),
            "it was started with another `--shards`; leave that out"
        );
        Shard::all(shards).try_for_each(|shard| shard.check_is_not_empty(most, noun))?;

        interrupt::catch()?;
        let resumed = out.filter(|_| work.resume);
        let held = match resumed {
            _ if work.dry_run => None,
            Some(out) => Some(Folder::take_up(out)?),
            None => Some(Folder::claim(out, &work.name)?),
        };
        let path = match held.as_deref().or(resumed) {
            Some(path) => path.into(),
            None => Folder::preview(out, &work.name)?,
        };
        Ok(Self { work, shards, folder: path.join(SHARDS_FOLDER), out: held })
    }

    /// The result folder for the whole.
    pub fn out(&self) -> &Path {
        self.folder.parent().unwrap_or(&self.folder)
    }

    /// Where the shards' folders and logs are.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Whether any job has been submitted, by this start or an earlier one.
    pub fn has_jobs(&self) -> bool {
        self.folder.join(JOBS).exists()
    }

    fn path(&self, shard: Shard, ending: &str) -> PathBuf {
        self.folder.join(format!("{}{ending}", shard.index()))
    }

    /// The exit status of the shard's latest task, if that has ended.
    fn status(&self, shard: Shard) -> Option<u8> {
        fs::read_to_string(self.path(shard, ".status")).ok()?.trim().parse().ok()
    }

    fn forget_status(&self, shard: Shard) {
        let _ = fs::remove_file(self.path(shard, ".status"));
    }

    fn is_reopened(&self) -> bool {
        !self.work.resume_options.is_empty()
    }

    fn arguments(&self, shards: &[Shard]) -> Result<Vec<OsString>> {
        let folder = std::path::absolute(&self.folder)?;
        let runs = shards
            .chunk_by(|a, b| a.index() + 1 == b.index())
            .map(|run| format!("{}-{}", run[0].index(), run[run.len() - 1].index()));
        let defaults = [
            format!("--job-name=pmbench-{}", pmbench_schema::text::file_name(&self.work.name)),
            "--nodes=1".into(),
        ];
        // These come last, where they win.
        let needs = [
            "--parsable".into(),
            format!("--array={}", Vec::from_iter(runs).join(",")),
            format!("--output={}/%a.log", folder.to_string_lossy().replace('%', "%%")),
            "--open-mode=append".into(),
        ];
        let options = defaults
            .into_iter()
            .chain(self.work.cpus.map(|cpus| format!("--cpus-per-task={cpus}")))
            .chain(self.work.sbatch_options.iter().cloned())
            .chain(needs)
            .chain(self.work.measures().then(|| "--exclusive".into()));
        Ok(options.map(OsString::from).chain([folder.join(SCRIPT).into()]).collect())
    }

    /// What would be submitted.
    pub fn preview(&self) -> Result<String> {
        let words = self
            .arguments(&Vec::from_iter(Shard::all(self.shards)))?
            .iter()
            .map(quote)
            .collect::<Result<Vec<_>>>()?;
        let text = [
            &b"sbatch "[..],
            &words.join(&b' ')[..],
            b"\n\n",
            &script(self, &std::path::absolute(&self.folder)?)?,
        ]
        .concat();
        Ok(String::from_utf8_lossy(&text).trim_end().into())
    }

    /// Takes up what the folder has, jobs that still run included. Gives the shards' folders, or `None`
    /// if it was asked to stop. Unless all have finished, the jobs are cancelled.
    pub fn run(&self, tell: &mut dyn FnMut(Event)) -> Result<Option<Vec<PathBuf>>> {
        ensure!(self.out.is_some(), "a dry run submits nothing");
        // Before anything is written.
        commands::queue(&[])?;
        let shown = self.folder.display();
        fs::create_dir_all(&self.folder)
            .with_context(|| format!("cannot create {shown}; choose another `--out`"))?;
        replace_file(
            &self.folder.join(SCRIPT),
            &script(self, &std::path::absolute(&self.folder)?)?,
        )?;
        let mut jobs =
            Jobs::read(&self.folder)?.unwrap_or(Jobs { shards: self.shards, numbers: Vec::new() });
        if self.is_reopened() {
            Shard::all(self.shards).for_each(|shard| self.forget_status(shard));
        }
        let followed = self.follow(&mut jobs, tell);
        if jobs.numbers.is_empty() {
            let _ = (fs::remove_file(self.folder.join(SCRIPT)), fs::remove_dir(&self.folder));
        }
        if !matches!(followed, Ok(true)) {
            let numbers = Vec::from_iter(jobs.numbers.iter().map(u64::to_string)).join(" ");
            commands::cancel(&jobs.numbers).with_context(|| {
                format!("the jobs may still run; end them by `scancel {numbers}`")
            })?;
        }
        Ok(followed?.then(|| Shard::all(self.shards).map(|shard| self.path(shard, "")).collect()))
    }

    fn follow(&self, jobs: &mut Jobs, tell: &mut dyn FnMut(Event)) -> Result<bool> {
        let (start, mut watches, mut is_first) =
            (Instant::now(), vec![Watch::default(); self.shards as usize], true);
        while !interrupt::is_requested() {
            match commands::queue(&jobs.numbers) {
                Err(_) if interrupt::is_requested() => break,
                Err(error) => tell(Event::Silence(format!("{error:#}"))),
                Ok(queue) => {
                    let (mut standing, mut due) = (Standing::default(), Vec::new());
                    for (shard, watch) in Shard::all(self.shards).zip(&mut watches) {
                        if self.look(
                            shard,
                            watch,
                            queue.get(&shard.index()),
                            is_first,
                            &mut standing,
                        )? {
                            due.push(shard);
                        }
                    }
                    if standing.finished == self.shards {
                        tell(Event::Progress(standing));
                        return Ok(true);
                    }
                    due.iter().filter(|_| !is_first).for_each(|&shard| tell(Event::Lost(shard)));
                    tell(if due.is_empty() {
                        Event::Progress(standing)
                    } else {
                        Event::Submitted { job: self.submit(jobs, &due)?, shards: due.len() }
                    });
                    is_first = false;
                }
            }
            // A controller serves a whole cluster.
            let pause =
                (start.elapsed() / 60).clamp(Duration::from_secs(1), Duration::from_secs(30));
            let _ = interrupt::sleep(pause);
        }
        Ok(false)
    }

    /// Says whether the shard is to be submitted.
    fn look(
        &self,
        shard: Shard,
        watch: &mut Watch,
        task: Option<&Task>,
        is_first: bool,
        standing: &mut Standing,
    ) -> Result<bool> {
        if !watch.is_finished && (is_first || task.is_none_or(|task| !task.is_waiting)) {
            let (parts, is_whole) = (self.work.standing)(&self.path(shard, ""));
            // Until a reopened shard has ended, its folder may show only the earlier start.
            let has_had_turn =
                || !self.is_reopened() || self.status(shard).is_some_and(|it| it <= 1);
            watch.parts = parts;
            watch.is_finished = is_whole && task.is_none() && has_had_turn();
        }
        standing.parts += watch.parts;
        match task {
            _ if watch.is_finished => standing.finished += 1,
            Some(Task { is_waiting: true, reason }) => {
                standing.waiting += 1;
                if standing.reason.is_empty() {
                    standing.reason.clone_from(reason);
                }
            }
            Some(_) => standing.running += 1,
            None if is_first => return Ok(true),
            None => {
                watch.misses += 1;
                if watch.misses >= MISSES {
                    return self.judge_loss(shard, watch).map(|()| true);
                }
            }
        }
        Ok(false)
    }

    /// Fails if another try would end the same.
    fn judge_loss(&self, shard: Shard, watch: &mut Watch) -> Result<()> {
        let has_progress = std::mem::replace(&mut watch.parts_at_loss, watch.parts) < watch.parts;
        (watch.misses, watch.losses) = (0, if has_progress { 0 } else { watch.losses + 1 });
        let how = match self.status(shard) {
            Some(status @ ..128) => format!("has ended with status {status}"),
            _ if watch.losses >= MAX_LOSSES => {
                format!("was lost {MAX_LOSSES} times without getting further")
            }
            _ => return Ok(()),
        };
        let path = self.path(shard, ".log");
        let Ok(mut file) = File::open(&path) else {
            bail!(
                "shard {shard} {how}, and has no log; the result folder, this folder and pmbench must be on a file system that the nodes share"
            );
        };
        // This fails for a short log, which is then read whole.
        let _ = file.seek(SeekFrom::End(-LOG_TAIL_BYTES));
        let mut log = Vec::new();
        file.take(LOG_TAIL_BYTES as u64).read_to_end(&mut log)?;
        let log = String::from_utf8_lossy(&log);
        let last = Vec::from_iter(log.lines().rev().take(LOG_LINES));
        bail!(
            "shard {shard} {how}. {} ends so:{}",
            path.display(),
            String::from_iter(last.iter().rev().map(|line| format!("\n  {line}")))
        )
    }

    fn submit(&self, jobs: &mut Jobs, shards: &[Shard]) -> Result<u64> {
        shards.iter().for_each(|&shard| self.forget_status(shard));
        let job = commands::submit(self.arguments(shards)?)
            .context("cannot submit the shards (`--sbatch` gives sbatch its options)")?;
        jobs.numbers.push(job);
        write_json(&self.folder.join(JOBS), jobs).map(|()| job)
    }
}

impl Jobs {
    /// None if no job was submitted there.
    fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(JOBS);
        path.exists().then(|| read_json(&path)).transpose()
    }
}
