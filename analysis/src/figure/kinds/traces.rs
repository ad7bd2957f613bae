//! Power over time, in panels that share their y axis and their channels.

use anyhow::Result;

use crate::figure::Figure;
use crate::figure::draw::{
    Arrangement, Axis, Curve, Dot, Entry, Guide, Look, Panel, Quantity, Reading, Style, Swatch,
};
use crate::frame::Frame;
use crate::input::Series;
use crate::marks::{Mark, Marks};
use crate::metric::names;
use crate::options::{FigureOptions, axes};

pub(super) struct Channel<'a> {
    pub(super) name: &'a str,
    pub(super) label: String,
    pub(super) style: Style,
    pub(super) is_simulated: bool,
}

/// One panel.
#[derive(Default)]
pub(super) struct Trace<'a> {
    pub(super) heading: String,
    pub(super) run: Option<u32>,
    pub(super) marks: Marks,
    /// In the order of time.
    pub(super) stretches: Vec<Stretch<'a>>,
    pub(super) start: f64,
    pub(super) end: f64,
    pub(super) window: Option<f64>,
    /// With its name.
    pub(super) idle_level: Option<(String, f64)>,
}

/// One channel in one phase.
pub(super) struct Stretch<'a> {
    pub(super) channel: &'a str,
    pub(super) phase: &'static str,
    pub(super) start: f64,
    pub(super) series: &'a Series,
}

impl Stretch<'_> {
    fn points(&self) -> impl Iterator<Item = (f64, Option<f64>)> {
        self.series.points().map(|(time, watts)| (self.start + time, watts))
    }
}

/// Whether a channel of `traces` ever has power. A rail without a cable has none.
pub(super) fn is_live(traces: &[Trace], channel: &str) -> bool {
    let mut stretches = traces
        .iter()
        .flat_map(|trace| &trace.stretches)
        .filter(|stretch| stretch.channel == channel);
    stretches.any(|stretch| stretch.points().any(|(_, watts)| watts > Some(0.0)))
}

/// Its name, title, marks and the rest of its caption are the caller's to fill in.
pub(super) fn figure(
    traces: &[Trace],
    channels: &[Channel],
    options: &FigureOptions,
) -> Result<Figure> {
    let mut rows = Vec::new();
    for (trace, channel) in
        traces.iter().flat_map(|trace| channels.iter().map(move |channel| (trace, channel)))
    {
        for stretch in trace.stretches.iter().filter(|stretch| stretch.channel == channel.name) {
            rows.extend(
                stretch.points().map(|(time, watts)| (trace, channel, stretch, time, watts)),
            );
        }
    }
    let data = Frame::default()
        .text("panel", rows.iter().map(|(trace, ..)| &trace.heading))?
        .counts("run", rows.iter().map(|(trace, ..)| trace.run.map(u64::from)))?
        .text("channel", rows.iter().map(|(_, channel, ..)| channel.name))?
        .text("phase", rows.iter().map(|(_, _, stretch, ..)| stretch.phase))?
        .numbers("time_s", rows.iter().map(|(.., time, _)| Some((time * 1e6).round() / 1e6)))?
        .numbers("power_w", rows.iter().map(|(.., watts)| *watts))?
        .marks_by(|mark| {
            rows.iter().map(move |(trace, channel, ..)| {
                if mark == Mark::Simulated {
                    channel.is_simulated
                } else {
                    trace.marks.contains(&mark)
                }
            })
        })?;

    let levels = traces.iter().filter_map(|trace| Some(trace.idle_level.as_ref()?.1));
    let readings =
        rows.iter().filter_map(|(.., watts)| *watts).chain(levels).map(Reading::exact).collect();
    // Rails differ a hundredfold, and it is the large ones that matter.
    let mut axis = options.axes.of_metric(&names::POWER);
    axis.logarithmic.get_or_insert(false);
    let y = Axis::measured(
        &Quantity { name: "Power", stored_unit: "W", readings, levels: Vec::new() },
        &axis,
    );
    let panel = |trace: &Trace| {
        let curve = |channel: &Channel| {
            let points = trace
                .stretches
                .iter()
                .filter(|stretch| stretch.channel == channel.name)
                .flat_map(Stretch::points);
            let dots = points.map(|(time, watts)| Dot::new(time, watts.map(Reading::exact)));
            Curve {
                name: channel.label.clone(),
                style: channel.style,
                look: Look::Trace,
                dots: dots.collect(),
            }
        };
        let window = trace.window.map(|seconds| Guide::Band(0.0, seconds));
        let mut y = y.clone();
        if let Some((name, watts)) = &trace.idle_level {
            y.add_level(name, *watts);
        }
        Panel {
            heading: Some(trace.heading.clone()),
            x: Axis::time(trace.start, trace.end, &options.axes.of(axes::TIME)),
            y,
            curves: channels.iter().map(curve).collect(),
            guides: window.into_iter().collect(),
        }
    };

    let entry = |channel: &Channel| Entry {
        label: channel.label.clone(),
        swatch: Swatch::Curve(channel.style, Look::Trace),
    };
    let merged = rows.iter().map(|(_, _, stretch, ..)| stretch.series.merged()).max().unwrap_or(1);
    let mut caption = Vec::from_iter(
        (merged > 1)
            .then(|| format!("Each point of a line is the mean of up to {merged} samples.")),
    );
    caption.extend(
        rows.iter()
            .any(|(.., watts)| watts.is_none())
            .then(|| "A line is broken where its meter gave no reading.".into()),
    );
    let panels = traces.iter().map(panel).collect();
    Ok(Figure {
        caption,
        legend: channels.iter().map(entry).collect(),
        ..Figure::new(panels, Arrangement::Multiples, data, options)
    })
}
