//! Recovers the image of a stored finding again, in a clean guest.

use std::path::Path;

use anyhow::{Context, Result};
use pmbench_crash_guest::{Config, GuestPool};
use pmbench_tester::stored::{self, Replayed};
use pmbench_tester::{Isolation, Subject, inspect};

use crate::folder::Folder;
use crate::promise::Comparison;
use crate::recoverer::Recoverer;
use crate::suite::Test;

/// `id` may be the start of one. `save_to` gets the image before it is recovered.
pub fn replay(folder: &Path, id: &str, save_to: Option<&Path>) -> Result<Replayed> {
    let folder = Folder::open(folder)?;
    let manifest = &folder.manifest;
    let results = manifest
        .tests
        .iter()
        .map(|source| folder.result(&source.name))
        .collect::<Result<Vec<_>>>()?;
    let findings = results.into_iter().flatten().flat_map(|result| result.findings).collect();
    let finding = stored::choose(&folder.path, findings, id)?;
    let source = manifest
        .tests
        .iter()
        .find(|source| source.name == finding.test)
        .context("the finding's test is not in the campaign")?;

    let (config, image) =
        (Config::read(&manifest.config)?, folder.witness(&source.name, &finding.id)?);
    if let Some(to) = save_to {
        std::fs::create_dir_all(to).with_context(|| format!("cannot create {}", to.display()))?;
        inspect::save(&image, config.sizes, &to.join("crash"))?;
    }
    pmbench_crash_guest::TracingQemu::find()?;
    // On another machine, the config's files are looked for from here.
    let start =
        Some(&*manifest.working_folder).filter(|folder| folder.is_dir()).unwrap_or(Path::new(""));
    let lab = GuestPool::boot(&config, start, None, None)?;
    let compares_times = Test::compile(source)?.compares_times || config.compares_times;
    let unkept = manifest.unkept_fields();
    let comparison = Comparison { compares_times, unkept: &unkept };
    let recoverer = Recoverer { lab: &lab, comparison, show: &|_| () };
    let recovery = recoverer.recover(&image, Isolation::Clean)?;
    Ok(Replayed::new(finding, recovery))
}
