//! What the user is told of a group before it runs.

use pmbench_fio::{Job, REPORTING};

use super::survey::{Runner, Site};

pub(super) fn log_decision(name: &str, jobs: &[Job], site: &Result<Site, String>) {
    let site = match site {
        Ok(site) => site,
        Err(reason) => return log::info!("{name} is passed over: {reason}"),
    };
    match &site.runner {
        Runner::Own(_) => {
            log::info!("{name} runs on pmbench's engines, which know all its options")
        }
        Runner::Fio { program, reason } => {
            log::info!("{name} runs through {}, because of {reason}", program.display());
        }
    }
    for (job, (storage, _)) in jobs.iter().zip(&site.jobs) {
        storage.log(&job.name);
    }
}

/// Every option that has no effect, and every file of the user's that changes.
pub(super) fn notes_on(jobs: &[Job], site: &Site) -> Vec<String> {
    let mut notes = Vec::new();
    for (job, (storage, _)) in jobs.iter().zip(&site.jobs) {
        for setting in &job.settings {
            let why = match (setting.key.as_str(), &site.runner) {
                (key, _) if REPORTING.contains(&key) => {
                    "pmbench reports each group of jobs in one row, with its own percentiles"
                }
                ("iodepth", _) if job.count("iodepth").is_some_and(|depth| depth > 1) => {
                    let Some(why) = why_no_queue(job, &site.runner) else { continue };
                    let (origin, engine) = (&setting.origin, job.engine());
                    notes.push(format!("{origin}: `iodepth` has no effect with {engine}: {why}"));
                    continue;
                }
                ("thread", Runner::Own(_)) if setting.text() == "0" => {
                    "pmbench's own jobs are always threads"
                }
                ("description", _) => "it is stored in manifest.json only",
                _ => continue,
            };
            notes.push(format!("{}: `{}` has no effect: {why}", setting.origin, setting.key));
        }
        notes.extend(storage.files.remarks.iter().cloned());
        notes.extend(storage.files.changes.iter().map(ToString::to_string));
    }
    notes
}

/// Why each operation of the job ends before the next begins.
fn why_no_queue(job: &Job, runner: &Runner) -> Option<&'static str> {
    if matches!(runner, Runner::Own(_)) || job.is_synchronous() {
        return Some("a synchronous engine has a depth of 1, in fio too");
    }
    let is_unqueued = job.uses_libaio() && !job.is_direct();
    is_unqueued.then_some("without `direct=1`, libaio finishes each operation as it submits it")
}
