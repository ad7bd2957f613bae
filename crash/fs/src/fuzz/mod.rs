//! `crash fs --fuzz`: draws longer sequences than any list of tests has, and keeps those that reach
//! new code. Each failing one is minimized and saved. The saved ones are the tests of the campaign.

mod executor;
mod mutate;
mod sequence;

use std::fs;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use pmbench_crash_guest::{Config, GuestPool, read_config};
use pmbench_fuzz::{Counts, Found, Fuzzer, Limits, Options};
use pmbench_host::interrupt;
use pmbench_model::Image;
use pmbench_report::{Details, Finding, Report};
use pmbench_schema::replace_file;
use pmbench_store::{Kind, Stored};
use strum::VariantArray;

use crate::campaign::Run;
use crate::checker::Checker;
use crate::folder::{Folder, Fuzzing, Manifest, SAVED_TESTS};
use crate::report::{facts, report};
use crate::suite::{Source, Test};
use crate::{Progress, Show};
use executor::{ByRuleAndCommand, Covered, Fault, GuestExecutor, Tried};
use mutate::Mutator;
use sequence::{Operation, Verb, decode, encode, to_jlang};

const CORPUS: &str = "sequences";
const SEEDS: usize = 8;
/// The part of the time for crashes within operations, and for minimizing.
const TESTER_SHARE: f64 = 0.4;

type Learnt = pmbench_fuzz::Campaign<ByRuleAndCommand>;

pub struct Fuzz {
    config: Config,
    manifest: Manifest,
}

impl Fuzz {
    /// `config` is a file, or a built-in name. `overrides` are the arguments of `--set`.
    pub fn plan(config: &Path, overrides: &[String]) -> Result<Self> {
        let source = read_config(config, overrides)?;
        let config = Config::read(&source)?;
        let manifest = Manifest::new(&config, source, Vec::new(), None)?;
        Ok(Self { config, manifest: Manifest { fuzzing: Some(Fuzzing::default()), ..manifest } })
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn default_jobs(&self) -> usize {
        self.config.default_jobs(0)
    }

    /// One line.
    pub fn describe(&self) -> String {
        let facts = Vec::from_iter(
            facts(&self.config, None).iter().map(|(name, value)| format!("{name} {value}")),
        );
        format!("{}: fuzzing, {}", self.name(), facts.join(", "))
    }

    /// Goes on from what `out` has. After the time, each saved test is checked in full. An interrupt
    /// is an error, and all that was learnt is kept.
    pub fn run(self, out: &pmbench_store::Folder, limits: &Limits, show: Show) -> Result<Report> {
        let started = Instant::now();
        let mut folder = self.open(out)?;
        let lab = GuestPool::boot(&self.config, Path::new(""), None, None)?;
        let checker = Checker::new(&lab, limits.jobs, show)?;
        let covered = Covered::default();
        let (verbs, lacking) = find_verbs(&checker, &covered)?;
        folder.manifest.note_unkept_fields(checker.unkept_fields()?);
        folder.write_manifest()?;

        let mut learnt = Learnt::open(&out.join(CORPUS), true, ByRuleAndCommand)?;
        let fuzzed = fuzz(&mut learnt, &checker, (&verbs, &covered), (limits, started), show);
        let fuzzing = folder.manifest.fuzzing.get_or_insert_default();
        fuzzing.images_at_ends += covered.images.load(Relaxed);
        fuzzing.ends += covered.failure_points.load(Relaxed);
        fuzzing.lacking = lacking.iter().map(|verb| verb.name().into()).collect();
        fuzzing.note(&mut learnt);
        save_tests(&mut folder, learnt.found())?;
        fuzzed?;
        interrupt::check()?;

        let tests = folder.manifest.tests.iter().map(Test::compile).collect::<Result<Vec<_>>>()?;
        let due = Vec::from_iter(tests.iter().filter(|test| !folder.has_result(&test.name)));
        show(Progress::Started {
            done: tests.len() - due.len(),
            total: tests.len(),
            version_changes: None,
        });
        Run::all(&checker, &folder, due, tests.len(), show)?;
        keep_unrepeated(&folder, learnt.found())?;
        show(Progress::Ended(lab.times()));
        Ok(Report { time_spent: Some(lab.times().sentences()), ..report(&folder)? })
    }

    fn open(&self, out: &pmbench_store::Folder) -> Result<Folder> {
        if !out.is_resumed() {
            return Ok(Folder { path: out.to_path_buf(), manifest: self.manifest.clone() });
        }
        let earlier = Stored::<Manifest>::read(out, Kind::Campaign)?;
        let now = Manifest { tests: earlier.manifest.tests.clone(), ..self.manifest.clone() };
        earlier.check_resume(None, &now.differences(&earlier.manifest))?;
        let mut folder = Folder::from(earlier);
        let runs = folder.manifest.fuzzing.as_ref().map_or(0, |fuzzing| fuzzing.counts.runs);
        folder.manifest.history.resume(now.history.first, pmbench_store::now(), runs);
        Ok(folder)
    }
}

/// The operations that work on the empty file system, and those that it lacks. If one fails, it is
/// among the first, so that the fuzzer finds that.
fn find_verbs(checker: &Checker, covered: &Covered) -> Result<(Vec<Verb>, Vec<Verb>)> {
    let mut executor = GuestExecutor::new(checker, &[], covered)?;
    let (mut verbs, mut lacking, mut failures) = (Vec::new(), Vec::new(), Vec::new());
    let needs_sync = checker.lab.config.fs.needs_sync;
    for &verb in Verb::VARIANTS.iter().filter(|verb| needs_sync || !verb.is_sync()) {
        let operation = Operation { verb, file: 0, other_file: 1, offset: 0, bytes: 1 };
        match executor.try_input(&encode(&[operation]))? {
            Tried::Worked(_) => verbs.push(verb),
            Tried::Refused => lacking.push(verb),
            Tried::Failed(result) => failures.push((verb, result.reason)),
        }
    }
    if let (true, Some((_, reason))) = (verbs.is_empty(), failures.first()) {
        bail!("no operation works, even without a crash: {reason}");
    }
    ensure!(!verbs.is_empty(), "the file system has none of the fuzzer's operations");
    verbs.extend(failures.into_iter().map(|(verb, _)| verb));
    Ok((verbs, lacking))
}

fn fuzz(
    learnt: &mut Learnt,
    checker: &Checker,
    (verbs, covered): (&[Verb], &Covered),
    (limits, started): (&Limits, Instant),
    show: Show,
) -> Result<()> {
    if learnt.corpus.images() == 0 {
        // Every sequence starts from the checker's empty file system, so the corpus needs no image.
        learnt.corpus.add_image(&Image::default(), None)?;
    }
    let seed = checker.lab.config.options.seed;
    let options = Options {
        seed,
        words: Vec::new(),
        max_input_bytes: usize::MAX,
        random_crashes: 0,
        tester_share: TESTER_SHARE,
        has_images: false,
        has_feedback: true,
    };
    let mut mutator = Mutator { verbs, random: &mut Rng::with_seed(seed) };
    // One seed is sure to work, since the fuzzer has nothing to change without that.
    let plain = vec![Operation { verb: verbs[0], file: 0, other_file: 1, offset: 0, bytes: 1 }];
    let drawn = (0..SEEDS).map(|_| mutator.draw()).chain([plain]);
    let seeds = Vec::from_iter(drawn.map(|sequence| encode(&sequence)));
    let new_executor = || GuestExecutor::new(checker, verbs, covered);
    let fuzzer = Fuzzer::new(learnt, &options, limits, started);
    fuzzer.add_seeds(new_executor()?, &seeds)?;
    fuzzer.run(&new_executor, &interrupt::is_requested, &|counts: &Counts| {
        show(Progress::Fuzzed(counts))
    })
}

fn jlang_of(found: &Found<Fault>) -> Option<String> {
    to_jlang(&decode(&found.input.0), "The fuzzer has found an error in this sequence.")
}

/// Faults with one sequence share its test.
fn save_tests(folder: &mut Folder, all: &[Found<Fault>]) -> Result<()> {
    let earlier = std::mem::take(&mut folder.manifest.tests);
    let mut seconds = Vec::new();
    for (found, number) in all.iter().zip(1..) {
        let is_new = |text: &String| folder.manifest.tests.iter().all(|test| test.text != *text);
        if let Some(text) = jlang_of(found).filter(is_new) {
            folder.manifest.tests.push(Source { name: format!("fuzz-{number}"), text });
            seconds.push((format!("fuzz-{number}"), found.seconds, found.is_minimal));
        }
    }
    let saved = folder.path.join(SAVED_TESTS);
    fs::create_dir_all(&saved).with_context(|| format!("cannot create {}", saved.display()))?;
    let file_of = |test: &Source| saved.join(format!("{}.jlang", test.name));
    // A later start may have made a sequence shorter.
    for outdated in earlier.iter().filter(|test| !folder.manifest.tests.contains(test)) {
        let _ = (
            fs::remove_dir_all(folder.of_test(&outdated.name)),
            fs::remove_file(file_of(outdated)),
        );
    }
    for test in &folder.manifest.tests {
        replace_file(&file_of(test), test.text.as_bytes())?;
    }
    folder.manifest.fuzzing.get_or_insert_default().saved = seconds;
    folder.write_manifest()
}

/// A test has another trace and another sample of images each time. If it passes now, the fuzzer's
/// own finding stands, unconfirmed and without an image.
fn keep_unrepeated(folder: &Folder, all: &[Found<Fault>]) -> Result<()> {
    for test in &folder.manifest.tests {
        let Some(mut result) = folder.result(&test.name)?.filter(|it| it.findings.is_empty())
        else {
            continue;
        };
        let Some(found) = all.iter().find(|found| jlang_of(found).as_ref() == Some(&test.text))
        else {
            continue;
        };
        let mut finding = found.finding.finding.clone();
        if let Details::BrokenPromise(broken) = &mut finding.details {
            broken.run = test.name.clone();
        }
        let id = format!("{}.{}", test.name, finding.rule.name());
        for operation in
            result.operations.iter_mut().filter(|it| Some(it.checkpoint) == finding.checkpoint)
        {
            operation.verdict =
                finding.rule.verdict().unwrap_or(pmbench_report::Verdict::MultipleFinalStates);
            operation.breaks_promise = true;
            operation.findings.push(id.clone());
        }
        result.findings.push(Finding { id, test: test.name.clone(), event: None, ..finding });
        folder.store(&result.into(), Default::default())?;
    }
    Ok(())
}

impl Fuzzing {
    fn note(&mut self, learnt: &mut Learnt) {
        self.counts = learnt.counts();
        self.tested = learnt.tested();
        self.untested_cases = learnt.untested_cases();
        self.progress =
            learnt.history().iter().map(|it| (it.seconds, it.pm_paths, it.blocks)).collect();
    }
}
