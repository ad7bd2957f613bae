//! From the state of a campaign to its report.

use anyhow::Result;
use pmbench_fuzz::{Corpus, Found, ImageId, Input};
use pmbench_model::CrashImage;
use pmbench_report::{Coverage, Finding, Kind, Report, Step, TestCase, TestResult};
use pmbench_schema::ConfigSource;
use pmbench_schema::text::count;
use pmbench_schema::units::format_size_roughly;

use super::executor::{Campaign, StoredFinding};
use super::run::Runner;
use crate::app::output::spelled_out;
use crate::folder;
use crate::ledger::{Ledger, RawFinding};

/// From the root on.
pub(super) fn steps(corpus: &Corpus, image: ImageId, input: &Input) -> Vec<Step> {
    let earlier = corpus
        .steps(image)
        .into_iter()
        .map(|step| (step.input, step.crash.map(|crash| crash.event)));
    earlier
        .chain([(input, None)])
        .map(|(input, crash)| Step { input: spelled_out(&input.0), crash })
        .collect()
}

/// It also writes each finding's input.
pub(super) fn conclude(
    mut campaign: Campaign,
    runner: Runner,
    source: &ConfigSource,
    results: &mut folder::Writer,
) -> Result<(Report, Vec<(String, CrashImage)>)> {
    let (Runner { config, settings, shell }, counts) = (runner, campaign.counts());
    let mut ledger = Ledger::new(std::mem::take(&mut campaign.triage));
    for (number, found) in campaign.found().to_vec().iter().enumerate() {
        let Found { finding, image, input, witness, is_minimal, seconds } = found;
        let StoredFinding { finding, caller } = finding;
        let case = Some(TestCase {
            number,
            seconds: *seconds,
            is_minimal: *is_minimal,
            steps: steps(&campaign.corpus, *image, input),
        });
        let image = witness.map(|(id, _)| campaign.corpus.image(id)).transpose()?.map(Into::into);
        let finding = Finding { test: config.name.clone(), case, ..finding.clone() };
        if let Some(id) = ledger.add(RawFinding { finding, caller: caller.clone(), image }) {
            results.write_input(&id, &input.0);
        }
    }

    let waiting = campaign.untested_cases();
    let tested = campaign.tested();
    let crash_images =
        (0..campaign.corpus.images()).filter(|&id| campaign.corpus.crash_of(id).is_some()).count();
    let counted = |number: u64, noun| count(number as usize, noun);
    let remarks = [
        (
            true,
            format!(
                "The fuzzer covered {} along {} between PM accesses, and {}. Its corpus has {} \
                 and {} ({crash_images} from crashes), and takes {}.",
                counted(counts.pm_paths, "PM path"),
                counted(counts.transitions, "transition"),
                counted(counts.blocks, "basic block"),
                counted(counts.cases, "case"),
                counted(counts.images, "image"),
                format_size_roughly(counts.bytes)
            ),
        ),
        (
            true,
            format!(
                "Every run was checked against the rules, and the recovery was tested on {} at \
                 {}. Other inputs and crashes were not tried.",
                count(tested.images, "crash image"),
                count(tested.failure_points, "failure point")
            ),
        ),
        (
            waiting > 0,
            format!(
                "The recovery is not yet tested for {}. Go on with `--resume`, or raise \
                 `fuzz.tester_share`.",
                count(waiting, "case")
            ),
        ),
        (
            counts.failed_runs > 0,
            format!(
                "{} ended with a status other than 0, and left no image for later runs to start \
                 from.",
                counted(counts.failed_runs, "run")
            ),
        ),
        (
            counts.stopped_runs > 0,
            format!(
                "pmbench stopped {} for exceeding `fuzz.max_events`, `fuzz.timeout` or the limit \
                 on output.",
                counted(counts.stopped_runs, "run")
            ),
        ),
        (
            counts.unstable_cases > 0,
            format!(
                "{} left a different image when run again. {}, so findings may not replay.",
                counted(counts.unstable_cases, "case"),
                if shell.has_fixed_addresses {
                    "The program has threads, or randomness that pmbench does not fix"
                } else {
                    "This sandbox does not let pmbench turn off random addresses"
                }
            ),
        ),
        (
            campaign.is_full(),
            "The corpus has reached its limit of disk space, and keeps no more images. Raise \
             `--disk`."
                .into(),
        ),
    ];
    let numbers = [
        ("runs", counts.runs),
        ("pm_paths", counts.pm_paths),
        ("transitions", counts.transitions),
        ("blocks", counts.blocks),
        ("cases", counts.cases),
        ("untested_cases", waiting as u64),
        ("unstable_cases", counts.unstable_cases),
        ("failed_runs", counts.failed_runs),
        ("stopped_runs", counts.stopped_runs),
        ("corpus_images", counts.images),
        ("corpus_crash_images", crash_images as u64),
        ("corpus_bytes", counts.bytes),
    ];
    let mut report = Report {
        name: config.name.clone(),
        kind: Kind::Fuzz,
        facts: [("promise".into(), settings.promise.name().into())]
            .into_iter()
            .chain(config.options.facts())
            .collect(),
        details: folder::details(source),
        tests: vec![TestResult {
            name: config.name.clone(),
            coverage: Coverage {
                images: tested.images,
                failure_points: tested.failure_points,
                capped: true,
                ..Default::default()
            },
            ..TestResult::default()
        }],
        remarks: remarks
            .into_iter()
            .filter_map(|(applies, remark)| applies.then_some(remark))
            .collect(),
        counts: numbers.map(|(name, number)| (name.into(), number)).into(),
        progress: campaign
            .history()
            .iter()
            .map(|it| (it.seconds, it.pm_paths, it.transitions))
            .collect(),
        ..Report::default()
    };
    let images = ledger.close(&mut report);
    Ok((report, images))
}
