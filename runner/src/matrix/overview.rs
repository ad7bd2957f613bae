//! What can run on this machine, and what the user should know beforehand.

use std::collections::HashSet;
use std::path::Path;

use pmbench_schema::text::count;
use pmbench_schema::{Skipped, TargetInfo};

use super::site::Site;
use super::survey::Survey;
use crate::accounting::Accounting;
use crate::config::{Matrix, Target, Work};
use crate::host::file_name;

pub(crate) struct Overview {
    /// Each name once.
    pub(crate) targets: Vec<TargetInfo>,
    pub(crate) skipped: Vec<Skipped>,
    pub(crate) notes: Vec<String>,
}

impl Overview {
    pub(super) fn new(matrix: &Matrix, survey: &Survey) -> Self {
        let mut targets = Vec::new();
        let mut notes = Vec::from_iter(driver_note(matrix, survey));
        for (at, (settings, site)) in matrix.targets.iter().zip(&survey.sites).enumerate() {
            let Some(site) = site else { continue };
            if settings.is_in_place() {
                targets.extend(places_of_workload(matrix, at, site));
            } else {
                let description = describe(settings, site, &matrix.cases[0].work);
                let unmitigated = matrix.unmitigated_twin(settings).map(|twin| twin.name.clone());
                targets.push(TargetInfo { name: settings.name.clone(), description, unmitigated });
                notes.extend(settings_without_effect(matrix, settings));
                notes.extend(settings.devices().into_iter().filter_map(|it| loop_note(it)));
            }
            notes.extend(site.all_tasks().flat_map(|task| task.notes()));
        }
        let (mut known_names, mut known_notes) = (HashSet::new(), HashSet::new());
        targets.retain(|target| known_names.insert(target.name.clone()));
        notes.retain(|note| known_notes.insert(note.clone()));
        Self { targets, skipped: survey.skipped.clone(), notes }
    }
}

/// A job file's groups, or the command of `measure`, stand for the targets.
fn places_of_workload(matrix: &Matrix, target: usize, site: &Site) -> Vec<TargetInfo> {
    let mut places = Vec::new();
    for (case, tasks) in site.tasks.iter().enumerate() {
        for (step, task) in tasks.iter().enumerate() {
            let Some(task) = task else { continue };
            let name = matrix.target_cell(target, case, step).into();
            places.push(TargetInfo::new(name, task.describe_in_place()));
        }
    }
    places
}

/// The same on each start, since a resume compares it.
fn describe(settings: &Target, site: &Site, work: &Work) -> String {
    let Site { facts, setup, sampled_by, .. } = site;
    let mut description = facts.description.clone();
    if facts.emulated {
        let is_pm = facts.is_pm || settings.is_model_of_optane();
        description += if is_pm { " (emulated PM)" } else { " (emulated)" };
    }
    if site.all_tasks().any(|task| task.why_fio().is_some()) {
        description += ", through fio";
    } else if matches!(work, Work::Pattern { .. }) {
        description += &format!(", engine {}", settings.engine.name());
        description
            .extend(settings.engine.instructions().map(|(_, isa)| format!(" ({})", isa.name())));
    }
    if let Some(mitigation) = settings.mitigation {
        let is_swept = !settings.variant.is_empty();
        let strategy = if is_swept { "swept".into() } else { mitigation.describe() };
        description += &format!(", mitigation {strategy}");
        description.extend(setup.as_ref().map(|setup| format!(" ({})", setup.module.name)));
    }
    if let Some(source) = sampled_by {
        description += &format!(", accounted ({source})");
        description += &match &settings.accounting {
            Some(Accounting::PinTo(cpus)) => format!(", pinning to CPUs {cpus}"),
            Some(Accounting::PinCount(cpus)) => format!(", pinning to {}", count(*cpus, "CPU")),
            _ => String::new(),
        };
    }
    description
}

/// Nothing is said if the config asks for fio, and fio runs all.
fn driver_note(matrix: &Matrix, survey: &Survey) -> Option<String> {
    let why = survey.why_fio.as_ref()?;
    let has_own_engine = |site: &Site| site.all_tasks().any(|task| task.why_fio().is_none());
    let sites = matrix.targets.iter().zip(&survey.sites);
    let with_own_engine = sites.filter(|(_, site)| site.as_ref().is_some_and(has_own_engine));
    let mut names = Vec::from_iter(with_own_engine.map(|(target, _)| target.name.as_str()));
    names.dedup();
    if !names.is_empty() {
        return Some(format!(
            "fio has no engine for {}, so the drivers differ, and each driver adds its own cost",
            names.join(", ")
        ));
    }
    matrix.why_fio.is_none().then(|| format!("every point runs through fio, because of {why}"))
}

fn loop_note(device: &Path) -> Option<String> {
    let device = device.canonicalize().ok()?;
    let number = file_name(&device).strip_prefix("loop")?;
    number.starts_with(|c: char| c.is_ascii_digit()).then(|| {
        format!(
            "{} is a loop device, so the results include the file system behind it, and also its \
             page cache unless `losetup` had `--direct-io`",
            device.display()
        )
    })
}

fn settings_without_effect(matrix: &Matrix, target: &Target) -> Vec<String> {
    let loads = Vec::from_iter(matrix.cases.iter().filter_map(|case| match &case.work {
        Work::Pattern { load, options } if options.is_empty() => Some(load),
        _ => None,
    }));
    let (name, mut notes) = (&target.name, Vec::new());
    if target.engine.is_mapped() && loads.iter().any(|load| load.direct) {
        notes.push(format!("`direct` has no effect on {name}, whose engine is mapped"));
    }
    if target.engine.is_chase()
        && loads.iter().all(|load| load.load_jobs == 0)
        && loads.iter().any(|load| load.rw.writes())
    {
        notes.push(format!("{name} only reads: under `chase`, `rw` and `bs` are those of the `load_jobs`, and there are none"));
    }
    let only_reads = !loads.is_empty() && loads.iter().all(|load| !load.rw.writes());
    if target.mitigation.is_some() && only_reads {
        notes.push(format!("`mitigation` has no effect on {name}, since no load writes"));
    }
    notes
}
