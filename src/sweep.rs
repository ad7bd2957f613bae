//! `pmbench sweep`.

use std::path::Path;

use anyhow::Result;
use pmbench_runner::{Config, Options};

use crate::cli::SweepArguments;
use crate::cluster::{Work, operand, option};
use crate::progress::Progress;
use crate::{Outcome, merge, output, rehearsal, session};

pub(crate) fn run(arguments: &SweepArguments) -> Result<Outcome> {
    let config = Config::load(
        &arguments.config,
        arguments.settings.as_deref(),
        &arguments.set,
        arguments.quick,
    )?;
    if arguments.cluster.is_slurm()? {
        return submit(arguments, &config);
    }
    let options = Options {
        out: arguments.out.clone(),
        resume: arguments.resume,
        dry_run: arguments.dry_run,
        format_devices: arguments.format_device.clone(),
        is_rehearsal: false,
        shard: arguments.cluster.shard,
    };
    let unfinished = |folder: &Path| {
        output::status(format_args!(
            "The finished runs are kept. To go on: {}",
            resume_command(arguments, folder)
        ));
    };
    if arguments.vm {
        return rehearsal::on_host(&config, &options, arguments.strict, unfinished);
    }
    let (sweep, shown) = session::plan(config, &options)?;
    if arguments.dry_run {
        return session::preview(&sweep, arguments.strict, |text| output::result(text));
    }
    session::carry_out((sweep, shown), arguments.strict, Progress::new(), unfinished)
}

fn submit(arguments: &SweepArguments, config: &Config) -> Result<Outcome> {
    let SweepArguments {
        config: file,
        settings,
        out,
        set,
        dry_run,
        quick,
        resume,
        strict,
        format_device,
        vm,
        cluster,
    } = arguments;
    pmbench_analysis::Options::read(config.source())?;
    let mut words = vec!["sweep".into(), operand(file)];
    words.extend(settings.iter().map(|file| option("config", file)));
    words.extend(set.iter().map(|argument| option("set", argument)));
    words.extend(format_device.iter().map(|device| option("format-device", device)));
    words.extend(
        [("--quick", quick), ("--strict", strict), ("--vm", vm)]
            .into_iter()
            .filter(|(_, is_set)| **is_set)
            .map(|(flag, _)| flag.into()),
    );
    let (points, runs) = pmbench_runner::extent(config);
    let work = Work {
        name: config.name(),
        words,
        out: out.as_deref(),
        resume: *resume,
        dry_run: *dry_run,
        most_shards: (points, "point"),
        parts: (runs, "run"),
        manifest: pmbench_schema::MANIFEST_FILE,
        cpus: None,
        standing: pmbench_runner::standing,
    };
    cluster.submit(work, merge::sweeps)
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
