//! The report on a campaign, from its folder.

use std::path::Path;

use anyhow::{Result, ensure};
use pmbench_crash_guest::{Config, promise_name};
use pmbench_report::{Coverage, Report, TestResult};
use pmbench_schema::text::count;
use pmbench_schema::{Shard, Versions};

use crate::folder::{Folder, Fuzzing, Manifest, SAVED_TESTS};

pub(crate) fn facts(config: &Config, shard: Option<Shard>) -> Vec<(String, String)> {
    let options = config.options;
    [("promise".into(), promise_name(config.fs.needs_sync).into())]
        .into_iter()
        .chain(options.facts())
        .chain(shard.map(|shard| ("shard".into(), shard.to_string())))
        .collect()
}

/// The report of a finished campaign, read from its folder.
pub fn stored_report(path: &Path) -> Result<Report> {
    report(&Folder::open(path)?)
}

pub(crate) fn report(folder: &Folder) -> Result<Report> {
    let results = folder
        .manifest
        .own_tests()
        .map(|test| folder.result(&test.name))
        .collect::<Result<Vec<_>>>()?;
    let missing = results.iter().filter(|result| result.is_none()).count();
    ensure!(
        missing == 0,
        "{} lacks {}; finish it with `--resume`",
        folder.path.display(),
        count(missing, "test")
    );
    report_on(&folder.manifest, results.into_iter().flatten().collect())
}

pub(crate) fn report_on(manifest: &Manifest, tests: Vec<TestResult>) -> Result<Report> {
    let Manifest { name, history, started, kernel, config: source, shard, .. } = manifest;
    let Versions { pmbench, qemu } = &history.first;
    let config = Config::read(source)?;
    let mut details = vec![
        ("guest", config.describe_guest(qemu.as_deref())),
        ("kernel", kernel.display().to_string()),
        ("started", format!("{started}, by pmbench {pmbench}")),
        ("config", source.text.clone()),
    ];
    details.extend(source.overrides.iter().map(|argument| ("set", argument.clone())));
    let mut remarks =
        Vec::from_iter(history.describe_changes("test").map(|changes| format!("Note: {changes}.")));
    if !manifest.unkept_fields.is_empty() {
        remarks.push(format!(
            "These fields of a file were not compared with the running system, since the config \
             ignores them or a clean remount changes them too: {}.",
            manifest.unkept_fields.join(", ")
        ));
    }
    let mut report = Report {
        name: name.clone(),
        facts: facts(&config, *shard),
        details: details.into_iter().map(|(name, value)| (name.into(), value)).collect(),
        tests,
        remarks,
        ..Report::default()
    };
    manifest.fuzzing.iter().for_each(|fuzzing| add_fuzzing(&mut report, fuzzing));
    Ok(report)
}

fn add_fuzzing(report: &mut Report, fuzzing: &Fuzzing) {
    let Fuzzing { counts, images_at_ends, ends, tested, untested_cases, lacking, saved, progress } =
        fuzzing;
    report.fuzzed = Some(Coverage {
        images: images_at_ends + tested.images,
        failure_points: ends + tested.failure_points,
        capped: true,
        ..Coverage::default()
    });
    let numbers = [
        ("runs", counts.runs),
        ("cases", counts.cases),
        ("blocks", counts.blocks),
        ("pm_paths", counts.pm_paths),
    ];
    report.counts = numbers.map(|(name, number)| (name.into(), number)).into();
    report.progress.clone_from(progress);
    report.remarks.push(format!(
        "In {:.0} s, the fuzzer kept {}, writing from {} and reaching {} of the file system's \
         code. Every sequence was crash-tested at the end of each operation. Kept sequences are \
         also crash-tested within their operations, as far as the time allows ({untested_cases} \
         not yet).",
        counts.seconds,
        count(counts.cases as usize, "sequence"),
        count(counts.pm_paths as usize, "call stack"),
        count(counts.blocks as usize, "block"),
    ));
    if !lacking.is_empty() {
        report.remarks.push(format!(
            "These operations were left out, since the file system does not support them: {}.",
            lacking.join(", ")
        ));
    }
    if !saved.is_empty() {
        let test = |(name, seconds, is_minimal): &(String, f64, bool)| {
            format!(
                "{name} (after {seconds:.0} s{})",
                if *is_minimal { "" } else { ", not minimized" }
            )
        };
        let tests = Vec::from_iter(saved.iter().map(test)).join(", ");
        report.remarks.push(format!(
            "The failing sequences are saved in {SAVED_TESTS}/ of the result folder, where \
                 `--test` can run them again: {tests}."
        ));
    }
}
