//! Recordings of a Powenetics over time, a panel for each.

use anyhow::Result;
use pmbench_config::values::suggest;
use pmbench_schema::units::format_number;

use super::named_series;
use super::traces::{self, Channel, Stretch, Trace, is_live};
use crate::figure::Figures;
use crate::input::Recording;
use crate::options::FigureOptions;
use crate::words::{distinct, list};

pub(in crate::figure) fn recordings(
    recordings: &[Recording],
    options: &FigureOptions,
    figures: &mut Figures,
) -> Result<()> {
    let traces = Vec::from_iter(recordings.iter().map(trace));
    let all = distinct(
        recordings.iter().flat_map(|recording| &recording.rails).map(|rail| rail.name.as_str()),
    );
    let live = Vec::from_iter(
        all.iter().copied().filter(|name| *name == all[0] || is_live(&traces, name)),
    );
    let wanted = options
        .channels
        .as_ref()
        .map_or(live.clone(), |names| names.iter().map(String::as_str).collect());

    let mut channels = Vec::new();
    for name in wanted.into_iter().filter(|_| !recordings.is_empty()) {
        match live.iter().position(|rail| *rail == name) {
            Some(place) => {
                let (label, style) = named_series(name, place, options);
                channels.push(Channel { name, label, style, is_simulated: false });
            }
            None => figures.warnings.push(format!(
                "no rail {name:?} has power in the recordings; {}",
                suggest(name, &live)
            )),
        }
    }
    if channels.is_empty() {
        return Ok(());
    }
    let mut figure = traces::figure(&traces, &channels, options)?;
    figure.name = options.name.clone().unwrap_or("power".into());
    figure.title = "Power by rail, from a Powenetics".into();
    let means = Vec::from_iter(recordings.iter().map(|recording| {
        format!("{} W in {}", format_number(recording.rails[0].mean_w), recording.label)
    }));
    figure.caption.insert(
        0,
        format!(
            "The mean total is {}. A Powenetics recording has no idle baseline and no measured \
             window.",
            list(&means, 8)
        ),
    );
    figure
        .caption
        .extend((live.len() < all.len()).then(|| "Rails without power are left out.".into()));
    figures.push(figure);
    Ok(())
}

fn trace(Recording { label, rails, seconds, .. }: &Recording) -> Trace<'_> {
    let stretches = rails.iter().map(|rail| Stretch {
        channel: &rail.name,
        phase: "",
        start: 0.0,
        series: &rail.series,
    });
    Trace {
        heading: label.clone(),
        stretches: stretches.collect(),
        end: *seconds,
        ..Trace::default()
    }
}
