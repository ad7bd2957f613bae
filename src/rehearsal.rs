//! `pmbench sweep --vm`, on the host and in the guest.

use std::path::Path;

use anyhow::Result;
use pmbench_runner::{Config, Event, GuestMessage, Mirror, Options, Rehearsal, Request};

use crate::progress::Progress;
use crate::{Outcome, output, session};

pub(crate) fn on_host(
    config: &Config,
    options: &Options,
    strict: bool,
    unfinished: impl Fn(&Path),
) -> Result<Outcome> {
    let shown = session::read_options(config)?;
    shown.check_fonts()?;
    let mut rehearsal = Rehearsal::plan(config, options, strict)?;
    rehearsal.description().iter().for_each(output::status);
    let ending = rehearsal.run(&mut |said| match said {
        GuestMessage::Result(text) => drop(output::result(text)),
        GuestMessage::Status(text) => output::status(text),
        GuestMessage::Warning(text) => output::warning(text),
    });
    if rehearsal.has_results() {
        return Ok(session::wrap_up(ending, rehearsal.folder(), &shown, unfinished));
    }
    ending.map(Outcome::from)
}

/// The host draws the report, which would take long here.
pub(crate) fn in_guest() -> Result<Outcome> {
    let (request, config, options) = Request::read()?;
    let mut mirror = Mirror::new(options.out.as_deref().unwrap_or(Path::new("")));
    let (mut sweep, _) = session::plan(config, &options)?;
    if request.dry_run {
        return session::preview(&sweep, request.strict, Mirror::print);
    }
    session::begin(&mut sweep, request.strict)?;
    mirror.update()?;
    let (progress, mut sent) = (Progress::plain(), Ok(()));
    let ending = sweep.run(&mut |event| {
        if sent.is_ok() {
            sent = if matches!(event, Event::Finished { .. }) {
                mirror.update()
            } else {
                mirror.beat()
            };
        }
        progress.show(event);
    });
    sent.and(mirror.update()).and(ending).map(Outcome::from)
}
