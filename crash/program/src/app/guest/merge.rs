//! Joins the shards of a test in a guest. Each has traced runs of its own, which stay apart.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pmbench_report::Report;
use pmbench_schema::text::file_name;
use pmbench_schema::{ConfigSource, replace_file};
use pmbench_store::{Kind, Stored, check_shards, mismatch};

use crate::Concluded;
use crate::folder::{self, InGuest, Manifest};
use crate::ledger::{Ledger, RawFinding, rename_findings};
use crate::suppress::Suppressions;

type Parts<'a> = (&'a ConfigSource, &'a InGuest);

pub(super) fn parts_of(stored: &Stored<Manifest>) -> Result<Parts<'_>> {
    let Manifest { test, in_guest, .. } = &stored.manifest;
    test.as_ref().map(|(source, _)| source).zip(in_guest.as_ref()).with_context(|| {
        let shown = stored.path.display();
        format!(
            "{shown} has no shards to merge; only `sweep`, `crash fs` and `crash app --on` make \
             shards"
        )
    })
}

/// Results of different set-ups must never end up in one table.
pub(super) fn differences((test, guest): Parts, (other_test, other_guest): Parts) -> Vec<String> {
    let same = [
        ("the test file", test.text == other_test.text),
        ("the config of the file system", guest.on.text == other_guest.on.text),
        (
            "the set of options",
            (&test.overrides, &guest.on.overrides)
                == (&other_test.overrides, &other_guest.on.overrides),
        ),
        ("the kernel or a module", guest.code_digest == other_guest.code_digest),
    ];
    same.into_iter().filter(|(_, is_same)| !is_same).map(|(what, _)| what.into()).collect()
}

/// How many operations a folder has so far, and whether it is finished.
pub fn standing(path: &Path) -> (usize, bool) {
    let Ok(Manifest { report, in_guest: Some(in_guest), .. }) = folder::open(path) else {
        return (0, false);
    };
    (report.tests.iter().map(|test| test.operations.len()).sum(), !in_guest.is_interrupted)
}

/// Writes nothing unless all fit together.
pub fn merge(paths: &[PathBuf], out: &Path) -> Result<Concluded> {
    let read = |path: &PathBuf| Stored::<Manifest>::read(path, Kind::Program);
    let mut shards = paths.iter().map(read).collect::<Result<Vec<_>>>()?;
    check(&shards)?;
    shards.sort_by_key(|shard| shard.header.shard.map(|shard| shard.index()));
    let first = &shards[0].manifest;
    let (test, mut in_guest) = (first.test.clone(), parts_of(&shards[0])?.1.clone());
    let Report { name, kind, facts, details, .. } = &first.report;
    let facts = facts.iter().filter(|(name, _)| name != "shard").cloned().collect();
    let mut report = Report {
        name: name.clone(),
        kind: *kind,
        facts,
        details: details.clone(),
        ..Report::default()
    };

    let (mut results, mut ledger) =
        (folder::Writer::new(out), Ledger::new(Suppressions::default()));
    for Stored { path, manifest, .. } in shards {
        let Report { mut tests, remarks, suppressed, .. } = manifest.report;
        let mut raw = Vec::new();
        // A run that has failed has its finding with it, and no image.
        for finding in
            tests.iter_mut().flat_map(|test| test.findings.extract_if(.., |it| it.event.is_some()))
        {
            let image = Some(folder::read_image(&path, &finding.id)?);
            raw.push(RawFinding { finding, caller: None, image });
        }
        let new_ids = ledger.add_renaming(raw);
        for mut test in tests {
            rename_findings(&mut test, &new_ids);
            if let Ok(trace) =
                fs::read(path.join("tests").join(file_name(&test.name)).join("trace"))
            {
                results.write_trace(&test.name, |to| replace_file(to, &trace));
            }
            report.tests.push(test);
        }
        let is_new = |remark: &String| !report.remarks.contains(remark);
        report.remarks.extend(Vec::from_iter(remarks.into_iter().filter(is_new)));
        report.suppressed.extend(suppressed);
        in_guest.obstacle = in_guest.obstacle.or(manifest.in_guest.and_then(|it| it.obstacle));
    }
    let (images, obstacle) = (ledger.close(&mut report), in_guest.obstacle.clone());
    results.in_guest = Some(InGuest { shard: None, ..in_guest });
    Ok(Concluded { report: results.finish(test, report, &images)?, obstacle })
}

fn check(shards: &[Stored<Manifest>]) -> Result<()> {
    let first = shards.first().context("name the result folders to merge")?;
    for shard in shards {
        let (one, other) = (parts_of(first)?, parts_of(shard)?);
        let shown = shard.path.display();
        ensure!(!other.1.is_interrupted, "{shown} was interrupted; do it again with `--resume`");
        let mut differences = differences(one, other);
        differences.extend(one.1.history.differences(&other.1.history));
        ensure!(differences.is_empty(), mismatch(first, shard, &differences.join(" and ")));
    }
    check_shards(&Vec::from_iter(shards))
}
