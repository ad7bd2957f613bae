//! `pmbench sweep`.

use std::path::Path;

use anyhow::Result;
use pmbench_runner::{Config, Options};

use crate::cli::SweepArguments;
use crate::progress::Progress;
use crate::{Outcome, output, session};

pub(crate) fn run(arguments: &SweepArguments) -> Result<Outcome> {
    let config = Config::load(
        &arguments.config,
        arguments.settings.as_deref(),
        &arguments.set,
        arguments.quick,
    )?;
    let options = Options {
        out: arguments.out.clone(),
        resume: arguments.resume,
        dry_run: arguments.dry_run,
        format_devices: arguments.format_device.clone(),
    };
    let (sweep, shown) = session::plan(config, &options)?;
    if arguments.dry_run {
        output::result(session::overview(&sweep))?;
        sweep.check(arguments.strict)?;
        output::result("\nRun  Point")?;
        sweep
            .pending()
            .try_for_each(|(run, label)| output::result(format_args!("{run:3}  {label}")))?;
        return Ok(Outcome::Fine);
    }
    session::carry_out((sweep, shown), arguments.strict, Progress::new(), |folder| {
        output::status(format_args!(
            "The finished runs are kept. To go on: {}",
            resume_command(arguments, folder)
        ));
    })
}

/// The user's own command line, so that `--set` and the rest stay the same.
fn resume_command(arguments: &SweepArguments, folder: &Path) -> String {
    let mut words: Vec<_> = std::env::args_os().collect();
    let mut added = Vec::new();
    added.extend((!arguments.resume).then(|| "--resume".into()));
    if arguments.out.is_none() {
        added.extend(["--out".into(), folder.into()]);
    }
    // Right after `sweep`, where no `--` can have ended the options.
    words.splice(2..2, added);
    let quoted = words.iter().map(|word| {
        let word = word.to_string_lossy();
        shlex::try_quote(&word).map(|quoted| quoted.into_owned()).unwrap_or_default()
    });
    quoted.collect::<Vec<_>>().join(" ")
}
