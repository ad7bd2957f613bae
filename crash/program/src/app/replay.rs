//! Recovers the image of a stored finding again.

use std::path::Path;

use anyhow::{Context, Result};
use pmbench_tester::stored::{self, Replayed};
use pmbench_tester::{Isolation, Subject, inspect};
use pmbench_trace::Sizes;

use super::config::Config;
use super::recover::Recoverer;
use super::shell::Shell;
use crate::{MustStop, folder};

/// `id` may be the start of one. `save_to` gets the image before it is recovered.
pub fn replay(
    path: &Path,
    id: &str,
    save_to: Option<&Path>,
    must_stop: MustStop,
) -> Result<Replayed> {
    let manifest = folder::open(path)?;
    let (source, home) = manifest.test.with_context(|| {
        format!("{} is from `crash check`, which makes no crash images; its report.html has the stacks, and `crash app` makes images", path.display())
    })?;
    let finding = stored::choose(path, manifest.report.findings().cloned().collect(), id)?;
    let (config, image) =
        (Config::read(&source)?, stored::read_image(&folder::image_path(path, &finding.id))?);
    if let Some(to) = save_to {
        folder::create(to)?;
        inspect::save(&image, Sizes::default(), &to.join("crash"))?;
    }
    // On another machine, the program is looked for here.
    let shell =
        &Shell::new(if home.is_dir() { home } else { ".".into() }, config.timeout, must_stop)?;
    let (histories, known) = Default::default();
    let recoverer = Recoverer {
        shell,
        command: &config.recover,
        histories,
        may_crash: false,
        on_recovery: &|| (),
        known,
    };
    Ok(Replayed::new(finding, recoverer.recover(&image, Isolation::Clean)?))
}
