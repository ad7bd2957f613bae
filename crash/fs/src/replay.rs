//! Recovers the image of a stored finding again, in a clean guest.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use pmbench_config::values::suggest;
use pmbench_tester::{Finding, Isolation, Outcome, Subject, inspect};

use crate::MustStop;
use crate::config::Config;
use crate::folder::Folder;
use crate::lab::{Lab, Recoverer};
use crate::suite::Test;

pub struct Replayed {
    /// With the log of this recovery.
    pub finding: Finding,
    /// Its state, or the name of its failure.
    pub outcome: String,
    /// What failed, if something did.
    pub failure: Option<String>,
}

/// `id` may be the start of one. `save_to` gets the image before it is recovered.
pub fn replay(
    folder: &Path,
    id: &str,
    save_to: Option<&Path>,
    must_stop: MustStop,
) -> Result<Replayed> {
    let folder = Folder::open(folder)?;
    let manifest = &folder.manifest;
    let mut all = Vec::new();
    for source in &manifest.tests {
        let findings = folder.result(&source.name)?.into_iter().flat_map(|result| result.findings);
        all.extend(findings.map(|finding| (source, finding)));
    }
    ensure!(!all.is_empty(), "{} has no finding to replay", folder.path.display());
    let has_exact = all.iter().any(|(_, finding)| finding.id == id);
    let is_meant =
        |finding: &Finding| if has_exact { finding.id == id } else { finding.id.starts_with(id) };
    let (meant, others): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|(_, finding)| is_meant(finding));
    let (source, finding) = match &meant[..] {
        [one] => one.clone(),
        [] => bail!(
            "no finding is called {id:?}; {}",
            suggest(id, &Vec::from_iter(others.iter().map(|it| &*it.1.id).take(40)))
        ),
        _ => bail!(
            "{id:?} starts several findings: {}",
            Vec::from_iter(meant.iter().map(|it| &*it.1.id).take(40)).join(", ")
        ),
    };
    ensure!(finding.event.is_some(), "{} has no crash image: {}", finding.id, finding.message);

    let (config, image) =
        (Config::read(&manifest.config)?, folder.witness(&source.name, &finding.id)?);
    if let Some(to) = save_to {
        std::fs::create_dir_all(to).with_context(|| format!("cannot create {}", to.display()))?;
        inspect::save(&image, config.sizes, &to.join("crash"))?;
    }
    pmbench_vm::qemu_for_tracing()?;
    // On another machine, the config's files are looked for from here.
    let start =
        Some(&*manifest.working_folder).filter(|folder| folder.is_dir()).unwrap_or(Path::new(""));
    let lab = Lab::new(&config, start, must_stop, &|_| ())?;
    let compares_times = Test::compile(source)?.compares_times || config.compares_times;
    let recovery = Recoverer { lab: &lab, compares_times }.recover(&image, Isolation::Clean)?;
    let outcome = recovery.outcome.to_string();
    let failure = match recovery.outcome {
        Outcome::State(_) => None,
        Outcome::Error(how) | Outcome::Crash(how) => Some(how),
    };
    Ok(Replayed { finding: Finding { log: recovery.log, ..finding }, outcome, failure })
}
