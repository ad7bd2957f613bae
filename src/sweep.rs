//! `pmbench sweep`.

use std::path::Path;

use anyhow::{Result, bail};
use pmbench_runner::{Choice, Config, Options};
use pmbench_slurm::Work;
use pmbench_store::Kind;

use crate::cli::SweepArguments;
use crate::progress::Progress;
use crate::{Outcome, again, cluster, merge, output, rehearsal, session};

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
        extend: arguments.extend,
        retry_failed: arguments.retry_failed,
        dry_run: arguments.dry_run,
        format_devices: arguments.format_device.clone(),
        rehearsal_qemu: None,
        shard: arguments.cluster.shard,
    };
    let unfinished = |folder: &Path| {
        output::status(format_args!(
            "The finished runs are kept. To go on: {}",
            again::resume_command(folder)
        ));
    };
    if arguments.vm {
        return rehearsal::on_host(&config, &options, arguments.strict, unfinished);
    }
    let Choice { config, objection } = Choice::new(config, &options, arguments.strict)?;
    if let Some(objection) = objection {
        bail!(objection);
    }
    if let Some(original) = config.stands_in_for() {
        output::status(session::announce_stand_in(original));
    }
    let (sweep, shown) = session::plan(config, &options)?;
    shown.check_fonts()?;
    if arguments.dry_run {
        return session::preview(&sweep, arguments.strict, |text| output::result(text));
    }
    session::carry_out((sweep, shown), arguments.strict, Progress::new(), unfinished)
}

fn submit(arguments: &SweepArguments, config: &Config) -> Result<Outcome> {
    session::read_options(config)?.check_fonts()?;
    let (points, runs) = pmbench_runner::extent(config);
    let work = Work {
        name: config.name().into(),
        out: arguments.out.clone(),
        resume: arguments.resume,
        resume_options: [
            ("--extend", arguments.extend),
            ("--retry-failed", arguments.retry_failed),
        ]
        .into_iter()
        .filter_map(|(option, is_given)| is_given.then_some(option))
        .collect(),
        dry_run: arguments.dry_run,
        most_shards: (points, "point"),
        kind: Kind::Sweep,
        command: cluster::shard_command()?,
        shards: arguments.cluster.shards,
        cpus: None,
        sbatch_options: arguments.cluster.sbatch.clone(),
        standing: pmbench_runner::standing,
    };
    cluster::submit(work, (runs, "run"), merge::sweeps)
}
