//! Submits what is due, and follows the array until each shard has finished.

use std::time::{Duration, Instant};

use anyhow::{Error, Result};
use pmbench_host::interrupt;
use pmbench_schema::Shard;

use crate::commands::{self, Task};
use crate::jobs::Jobs;
use crate::watch::{State, Watch, refresh};
use crate::{Array, request};

/// Failed submissions in a row, after which a campaign without any task in the queue is given up.
const MAX_FAILED_SUBMISSIONS: u32 = 6;
/// Slurm's reason for a job that asks for more than its partition allows.
const OVER_MEMORY_LIMIT: &str = "MaxMemPerLimit";
const LONGEST_SUBMISSION_PAUSE: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ArrayProgress {
    /// The runs or tests that all shards together have finished.
    pub parts: usize,
    pub finished: u32,
    pub running: u32,
    pub waiting: u32,
    /// They have ended, and their files have not reached this host yet.
    pub arriving: u32,
    /// Slurm's word for why the first one waits.
    pub reason: String,
}

pub enum Event {
    Submitted {
        job: u64,
        shards: usize,
    },
    /// `how` is Slurm's word, or empty.
    Lost {
        shard: Shard,
        how: String,
    },
    Progress(ArrayProgress),
    /// A command of Slurm has failed, and is tried again.
    Retry(String),
    /// The cluster has refused this option, so the shards go without it.
    MemoryRefused(&'static str),
}

pub(crate) struct Follower<'a> {
    array: &'a Array,
    jobs: &'a mut Jobs,
    tell: &'a mut dyn FnMut(Event),
    watches: Vec<Watch>,
    memory: Option<&'static str>,
    failed_submissions: u32,
    next_submission: Instant,
}

impl<'a> Follower<'a> {
    pub(crate) fn new(
        array: &'a Array,
        jobs: &'a mut Jobs,
        tell: &'a mut dyn FnMut(Event),
    ) -> Self {
        Self {
            array,
            jobs,
            tell,
            watches: Shard::all(array.shards).map(Watch::new).collect(),
            memory: array.memory_option(),
            failed_submissions: 0,
            next_submission: Instant::now(),
        }
    }

    /// Whether all have finished. If not, it was asked to stop.
    pub(crate) fn follow(mut self) -> Result<bool> {
        let start = Instant::now();
        while !interrupt::is_requested() {
            match commands::tasks(self.jobs.cluster.as_deref()) {
                Ok(tasks) if self.step(&tasks)? => return Ok(true),
                Ok(_) => {}
                Err(_) if interrupt::is_requested() => break,
                Err(error) => (self.tell)(Event::Retry(format!("{error:#}"))),
            }
            // A controller serves a whole cluster.
            let pause =
                (start.elapsed() / 60).clamp(Duration::from_secs(1), Duration::from_secs(30));
            let _ = interrupt::sleep(pause);
        }
        Ok(false)
    }

    /// Whether all have finished.
    fn step(&mut self, tasks: &[Task]) -> Result<bool> {
        if self.failed_submissions > 0 {
            self.adopt(tasks)?;
        }
        refresh(self.array.folder());
        let (mut standing, mut due) = (ArrayProgress::default(), Vec::new());
        for watch in &mut self.watches {
            match watch.look(self.array, self.jobs.latest(tasks, watch.shard.index()))? {
                State::Finished => standing.finished += 1,
                State::Running => standing.running += 1,
                State::Arriving { .. } => standing.arriving += 1,
                State::Waiting { reason } => {
                    if standing.waiting == 0 {
                        standing.reason = reason;
                    }
                    standing.waiting += 1;
                }
                State::Due { loss } => {
                    if let Some(how) = loss {
                        (self.tell)(Event::Lost { shard: watch.shard, how });
                    }
                    due.push(watch.shard);
                }
            }
            standing.parts += watch.parts;
        }
        // A partition may take a job that it will never start. Once cancelled, the shards count as lost.
        if standing.reason == OVER_MEMORY_LIMIT
            && standing.running == 0
            && let Some(option) = self.memory.take()
        {
            (self.tell)(Event::MemoryRefused(option));
            self.jobs.cancel()?;
        }
        if !due.is_empty() && Instant::now() >= self.next_submission {
            let is_queue_empty = standing.running + standing.waiting == 0;
            if let Err(error) = self.submit(&due) {
                self.postpone(error, is_queue_empty)?;
            }
            return Ok(false);
        }
        let is_finished = standing.finished == self.array.shards;
        (self.tell)(Event::Progress(standing));
        Ok(is_finished)
    }

    fn submit(&mut self, shards: &[Shard]) -> Result<()> {
        shards.iter().for_each(|&shard| self.array.forget_status(shard));
        let cluster = self.jobs.cluster.as_deref();
        let submitted =
            commands::submit(self.array.sbatch_arguments(shards, self.memory, cluster)?);
        if let Err(error) = &submitted
            && request::is_refusal_of_memory(error)
            && let Some(option) = self.memory.take()
        {
            (self.tell)(Event::MemoryRefused(option));
            return self.submit(shards);
        }
        let (job, cluster) = submitted.map_err(request::with_remedy)?;
        if self.jobs.numbers.is_empty() {
            self.jobs.cluster = cluster;
        }
        self.failed_submissions = 0;
        let submitted = self.watches.iter_mut().filter(|watch| shards.contains(&watch.shard));
        submitted.for_each(Watch::note_submission);
        self.jobs.add(job, self.array.folder())?;
        (self.tell)(Event::Submitted { job, shards: shards.len() });
        Ok(())
    }

    /// A time-out or a limit on submissions passes, and must not cost the shards that run.
    fn postpone(&mut self, error: Error, is_queue_empty: bool) -> Result<()> {
        self.failed_submissions += 1;
        if self.jobs.numbers.is_empty() {
            self.adopt(&commands::tasks(None).unwrap_or_default())?;
        }
        let has_tried_enough = self.failed_submissions >= MAX_FAILED_SUBMISSIONS && is_queue_empty;
        if self.jobs.numbers.is_empty() || has_tried_enough {
            return Err(error);
        }
        let pause = Duration::from_secs(2u64.saturating_pow(self.failed_submissions));
        self.next_submission = Instant::now() + pause.min(LONGEST_SUBMISSION_PAUSE);
        (self.tell)(Event::Retry(format!("{error:#}")));
        Ok(())
    }

    /// sbatch can time out after the controller has taken its job. A second one would share the folder.
    fn adopt(&mut self, tasks: &[Task]) -> Result<()> {
        let script = self.array.script_path()?;
        for task in tasks.iter().filter(|task| task.script == script && !task.has_ended()) {
            if !self.jobs.numbers.contains(&task.job) {
                self.jobs.add(task.job, self.array.folder())?;
            }
        }
        Ok(())
    }
}
