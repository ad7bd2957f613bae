//! `crash fuzz`: makes test cases for a program, and gives them to the rules and the tester.

pub(super) mod config;
mod crash;
mod replay;
mod report;
mod run;
mod state;
mod worker;

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use pmbench_fuzz::{Corpus, ROOT};
use pmbench_native::Ending;
use pmbench_schema::text::{count, file_name, read_small_bytes};
use pmbench_tester::Severity;

pub(super) use replay::replay_finding;
pub use replay::{ReplayedCase, replay_case};
pub use state::Counts;

use super::config::Purpose;
use super::shell::Shell;
use super::{App, check_recovery_is_stable, set_up};
use crate::ledger::Sighting;
use crate::{Concluded, MustStop, ending, folder};
use run::Runner;
use state::{Note, State};
use worker::{Shared, Worker};

const CORPUS: &str = "corpus";
const TICK: Duration = Duration::from_millis(100);

pub struct Limits {
    pub time: Duration,
    pub jobs: usize,
    /// Of the corpus.
    pub disk_bytes: u64,
    /// Once the first one is minimized.
    pub ends_at_error: bool,
}

pub struct Fuzz {
    app: App,
    seeds: Vec<Vec<u8>>,
}

impl Fuzz {
    /// `overrides` are the arguments of `--set`.
    pub fn plan(test: &Path, overrides: &[String], suppressions: &[PathBuf]) -> Result<Self> {
        let app = App::plan_for(Purpose::Fuzz, test, overrides, suppressions)?;
        let settings = app.config.fuzzing()?;
        let files = settings.seed_files.iter().map(|file| {
            read_small_bytes(&app.folder.join(file))
                .with_context(|| format!("cannot read the seed {}", file.display()))
        });
        let seeds = settings.seeds.iter().cloned().map(Ok).chain(files).collect::<Result<_>>()?;
        Ok(Self { app, seeds })
    }

    pub fn name(&self) -> &str {
        self.app.name()
    }

    /// One line.
    pub fn describe(&self) -> String {
        format!("{}: fuzzing from {}", self.name(), count(self.seeds.len(), "seed"))
    }

    pub fn is_started_in(folder: &Path) -> bool {
        Corpus::is_at(&folder.join(CORPUS))
    }

    /// By its default name.
    pub fn latest_folder(&self, parent: &Path) -> Result<PathBuf> {
        let stem = file_name(self.name()) + "-";
        let is_ours = |name: &str| {
            name.strip_prefix(&stem).is_some_and(|rest| rest.as_bytes().get(8) == Some(&b'T'))
        };
        let entries = std::fs::read_dir(parent).into_iter().flatten().flatten();
        let folders = entries
            .filter(|entry| is_ours(&entry.file_name().to_string_lossy()))
            .map(|entry| entry.path());
        folders.filter(|folder| Self::is_started_in(folder)).max().with_context(|| {
            format!(
                "{}/ has no corpus of {:?} to resume; name its folder with `--out`",
                parent.display(),
                self.name()
            )
        })
    }

    /// Goes on from what `out` has. An interrupt only ends it early.
    pub fn run(
        self,
        out: &Path,
        limits: &Limits,
        must_stop: MustStop,
        show: &dyn Fn(&Counts),
    ) -> Result<Concluded> {
        let Self { app: App { config, source, folder: home, suppressions }, seeds } = self;
        let (started, shell) =
            (Instant::now(), &Shell::derandomized(home, config.timeout, must_stop)?);
        let runner = Runner { config: &config, settings: config.fuzzing()?, shell };
        let is_resumed = Self::is_started_in(out);
        let state = Mutex::new(State::open(&out.join(CORPUS), true, suppressions)?);
        let shared = &Shared { runner, state, limits, started, is_over: false.into() };
        let before = shared.lock().counts.seconds;
        if let Err(error) = begin(shared, &seeds) {
            // Nothing is lost, and the same `--out` will do once the test file is put right.
            if !is_resumed {
                let _ = (std::fs::remove_dir_all(out.join(CORPUS)), std::fs::remove_dir(out));
            }
            return Err(error);
        }

        let runs = shared.lock().counts.runs;
        let mut noted = f64::NEG_INFINITY;
        let mut tick = |is_last: bool| {
            let mut state = shared.lock();
            state.counts.seconds = before + started.elapsed().as_secs_f64();
            let counts = state.count();
            show(&counts);
            // Some hundred notes for each tenfold time.
            if is_last || counts.seconds - noted >= (counts.seconds / 100.0).max(0.25) {
                noted = counts.seconds;
                state.note(Note::Progress(counts))?;
            }
            anyhow::Ok(())
        };
        let worked = thread::scope(|scope| {
            let spawn = |job: u64| {
                let seed =
                    config.options.seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ runs << 16 ^ job;
                scope.spawn(move || Worker::new(shared, seed).work())
            };
            let workers = Vec::from_iter((0..limits.jobs as u64).map(spawn));
            let mut ticked = Ok(());
            while !workers.iter().all(|worker| worker.is_finished()) {
                ticked = ticked.and_then(|()| tick(false));
                let has_ended = workers.iter().any(|worker| worker.is_finished());
                shared.is_over.fetch_or(
                    ticked.is_err() || has_ended || must_stop() || started.elapsed() >= limits.time,
                    Relaxed,
                );
                thread::sleep(TICK);
            }
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().map_err(|_| anyhow!("a worker has failed"))?)
                .and(ticked)
        });
        tick(true)?;
        let obstacle = worked.err().filter(|_| !must_stop()).map(|error| format!("{error:#}"));
        let (report, images) = report::conclude(&mut shared.lock(), runner, &source, out)?;
        Ok(Concluded {
            report: folder::store(out, Some((source, shell.folder.clone())), report, &images)?,
            obstacle,
        })
    }
}

/// Runs the setup and the seeds, which must work.
fn begin(shared: &Shared, seeds: &[Vec<u8>]) -> Result<()> {
    let (Runner { config, settings, shell }, mut worker) = (shared.runner, Worker::new(shared, 0));
    let mut state = shared.lock();
    if state.corpus.images() == 0 {
        state.corpus.add_image(&set_up(config, shell)?.to_image(), None)?;
    }
    let root = state.corpus.image(ROOT)?;
    drop(state);

    let mut has_path = false;
    for (number, seed) in (1..).zip(seeds) {
        let ran = shared.runner.run(&root, seed)?;
        let ran = ran.with_context(|| {
            format!(
                "seed {number} has over {} events; shorten it, or raise `fuzz.max_events`",
                settings.max_events
            )
        })?;
        if let Some(complaint) = ran.finished.complaint() {
            let complaint = if matches!(ran.finished.ending, Ending::TimedOut { .. }) {
                complaint.replace("crash.", "fuzz.")
            } else {
                complaint
            };
            bail!("with seed {number}, `{}` {complaint}; a seed must work", settings.command);
        }
        ensure!(
            ran.finished.seen.has_mapped,
            "`fuzz.command` never maps {{pool}}: {}",
            ran.finished.seen.why_unmapped()
        );
        has_path |= !ran.path.features().is_empty();
        if number == 1 && settings.tester_share > 0.0 {
            check_recovery_is_stable(config, shell, &ran.pool.image()?.into(), true)?;
        }
        for finding in
            ending::blind_spots(&config.name, &ran.finished.seen, &shell.tracer, Severity::Error)
        {
            shared.lock().add(Sighting { finding, caller: None, image: None }, ROOT, seed, None)?;
        }
    }
    ensure!(has_path, "no seed makes the program access {{pool}}; give it inputs that do");

    let start = [
        config.setup.join("\n"),
        settings.command.clone(),
        config.recover.clone(),
        shell.tracer.code().digest_of_own(),
    ];
    let mut state = shared.lock();
    let names = ["`setup`", "`fuzz.command`", "`recover`", "build of the program"];
    match state.start.as_ref().map(|earlier| {
        names.iter().zip(earlier.iter().zip(&start)).find(|(_, (then, now))| then != now)
    }) {
        Some(Some((what, _))) => {
            bail!("this corpus is of another {what}; start anew, without `--resume`")
        }
        Some(None) => {}
        None => state.note(Note::Start(start.into()))?,
    }
    let State { corpus, schedule, .. } = &mut *state;
    let is_seed = |number: &usize| {
        corpus.cases()[*number].image == ROOT && seeds.contains(&corpus.cases()[*number].input.0)
    };
    (0..corpus.cases().len())
        .filter(|number| settings.has_feedback || is_seed(number))
        .for_each(|number| schedule.add(corpus, number));
    let new = Vec::from_iter(seeds.iter().filter(|&seed| {
        corpus.cases().iter().all(|case| (case.image, &case.input.0) != (ROOT, seed))
    }));
    drop(state);
    new.into_iter().try_for_each(|seed| worker.try_case(ROOT, seed, true).map(drop))
}
