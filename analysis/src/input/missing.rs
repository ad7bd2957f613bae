//! Notices rows of `runs.csv` that a finished sweep must have written, and that are gone.

use std::collections::BTreeMap;
use std::path::Path;

use pmbench_schema::text::count;
use pmbench_schema::{HOSTS_FOLDER, MANIFEST_FILE, Manifest, RUNS_FILE, Results, Run, Skipped};

/// An unfinished sweep lacks runs by nature, and its report says that it is unfinished.
pub(super) fn remark(results: &Results, folder: &Path) -> Option<String> {
    let Results { manifest, runs, .. } = results;
    manifest.finished.as_ref()?;
    let is_part = manifest.shard.is_some() || is_host_of_merge(folder);
    let is_estimate = is_part && manifest.expected_runs.is_none();
    let expected = match manifest.expected_runs {
        // Only this count knows of an extension, and of what a resume has skipped or run again.
        Some(own_runs) => own_runs as usize,
        None if !is_part => runs_of_whole(manifest),
        None => least_runs_of_part(manifest, runs),
    };
    (runs.len() < expected).then(|| {
        format!(
            "{RUNS_FILE} lacks {}: it has {}, and by {MANIFEST_FILE} the sweep did {}{expected}; \
             restore the file, or measure them again with `--resume`",
            count(expected - runs.len(), "run"),
            runs.len(),
            if is_estimate { "at least " } else { "" },
        )
    })
}

fn runs_of_whole(manifest: &Manifest) -> usize {
    (manifest.planned_runs as usize).saturating_sub(runs_in(manifest.skipped.iter()))
}

fn runs_in<'a>(skipped: impl Iterator<Item = &'a Skipped>) -> usize {
    skipped.map(|skipped| skipped.runs as usize).sum()
}

/// Such a folder no longer says whether it was a shard, so it may have been one.
fn is_host_of_merge(folder: &Path) -> bool {
    let folder = folder.canonicalize().unwrap_or_default();
    folder.parent().is_some_and(|parent| parent.ends_with(HOSTS_FOLDER))
}

/// A part that the first release wrote counts only the whole sweep's runs. But a part has every repetition of each of its
/// points, so its repetitions are equally long.
fn least_runs_of_part(manifest: &Manifest, runs: &[Run]) -> usize {
    let mut lengths = BTreeMap::<u32, usize>::new();
    for run in runs {
        *lengths.entry(run.repetition).or_default() += 1;
    }
    let points = lengths.into_values().max().unwrap_or_default();
    // A target that was gone at a resume has only its earlier repetitions.
    let has_rows =
        |skipped: &&Skipped| runs.iter().any(|run| skipped.name.starts_with(&run.target));
    let lost = runs_in(manifest.skipped.iter().filter(has_rows));
    (points * least_repetitions(manifest.planned_runs, runs)).saturating_sub(lost)
}

/// Runs are numbered one repetition after the other. This is the fewest repetitions that put each
/// run into its own.
fn least_repetitions(planned_runs: u32, runs: &[Run]) -> usize {
    const MAX_REPETITIONS: u32 = 1000;
    let explains_all = |&repetitions: &u32| {
        let points = (planned_runs / repetitions).max(1);
        planned_runs.is_multiple_of(repetitions)
            && runs.iter().all(|run| run.run.div_ceil(points) == run.repetition)
    };
    (1..=MAX_REPETITIONS).find(explains_all).unwrap_or(1) as usize
}

#[cfg(test)]
mod tests {
    use pmbench_schema::SkippedKind;

    use super::*;

    /// The results of a sweep with four points and three repetitions.
    fn sweep(numbers: &[u32], shard: Option<&str>, skipped: Option<(&str, u32)>) -> Results {
        let skip = |(name, runs): (&str, u32)| Skipped {
            kind: SkippedKind::Target,
            name: name.into(),
            reason: String::new(),
            runs,
        };
        let row = |&run: &u32| Run {
            run,
            repetition: run.div_ceil(4),
            target: "pm".into(),
            ..Run::default()
        };
        let manifest = Manifest {
            planned_runs: 12,
            finished: Some(String::new()),
            shard: shard.map(|shard| shard.parse().unwrap()),
            skipped: skipped.map(skip).into_iter().collect(),
            ..Manifest::default()
        };
        Results { manifest, runs: numbers.iter().map(row).collect(), ..Results::default() }
    }

    fn lacks_runs(results: &Results) -> bool {
        remark(results, Path::new("absent")).is_some()
    }

    #[test]
    fn a_whole_sweep_has_its_planned_runs_less_the_skipped_ones() {
        let half = [1, 2, 6, 7, 9, 12];
        assert!(!lacks_runs(&sweep(&half, None, Some(("other", 6)))));
        assert!(lacks_runs(&sweep(&half[1..], None, Some(("other", 6)))));
        let mut results = sweep(&half, None, None);
        assert!(lacks_runs(&results));
        results.manifest.finished = None;
        assert!(!lacks_runs(&results));
    }

    #[test]
    fn an_extended_sweep_is_held_against_its_own_count_whatever_its_numbers() {
        // Its first runs were of a target that is skipped by now.
        let mut results = sweep(&[1, 2, 3, 4, 13, 14, 15, 16], None, Some(("pm", 8)));
        results.manifest.expected_runs = Some(8);
        assert!(!lacks_runs(&results));
        results.runs.pop();
        assert!(lacks_runs(&results));
    }

    #[test]
    fn a_shard_that_knows_its_own_runs_misses_even_a_whole_point() {
        let mut results = sweep(&[1, 6, 9], Some("1/2"), None);
        results.manifest.expected_runs = Some(3);
        assert!(!lacks_runs(&results));
        results.manifest.expected_runs = Some(6);
        assert!(lacks_runs(&results));
    }

    #[test]
    fn a_shard_has_every_repetition_of_its_points() {
        let half = [1, 2, 6, 7, 9, 12];
        assert!(!lacks_runs(&sweep(&half, Some("1/2"), None)));
        for end in [3, 4, 5] {
            assert!(lacks_runs(&sweep(&half[..end], Some("1/2"), Some(("other", 3)))), "{end}");
        }
        assert!(!lacks_runs(&sweep(&half[..3], Some("1/2"), Some(("pm", 9)))));
    }
}
