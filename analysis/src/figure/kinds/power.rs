//! The idle baseline and one run of each target over time, by rail or by
//! domain, as in the thesis's Figures 4.3 to 4.6.

use std::collections::BTreeSet;

use anyhow::Result;
use pmbench_config::values::suggest;
use pmbench_schema::units::format_number;
use pmbench_schema::{Phase, Results, Run, Status};
use strum::IntoEnumIterator;

use super::traces::{self, Channel, Stretch, Trace, is_live};
use super::{meter_of, named_series};
use crate::figure::Figures;
use crate::figure::draw::{Entry, Swatch};
use crate::input::samples::Samples;
use crate::marks::{Mark, Marks};
use crate::metric::names;
use crate::options::FigureOptions;
use crate::summary::{Point, Summary, common_marks};
use crate::words::{distinct, list};

/// With the baseline, they fill six rows.
const MAX_RUNS: usize = 23;

pub(in crate::figure) fn runs_over_time(
    summary: &Summary,
    options: &FigureOptions,
    figures: &mut Figures,
) -> Result<()> {
    let is_wanted = |run: &&Run| {
        run.status == Status::Ok
            && run.power_w.is_some()
            && options.repetition.is_none_or(|wanted| run.repetition == wanted)
    };
    let chosen = summary
        .heaviest(|point| point.estimate(&names::POWER).is_some())
        .into_iter()
        .filter_map(|point| Some((point, point.runs.iter().copied().find(is_wanted)?)));
    let chosen: Vec<_> = chosen.collect();
    for (at, source) in summary.sources.iter().enumerate() {
        let mut own =
            Vec::from_iter(chosen.iter().copied().filter(|(point, _)| point.source == at));
        let (Some(folder), Some(&(_, first))) = (&source.folder, own.first()) else { continue };
        if own.len() > MAX_RUNS {
            own.truncate(MAX_RUNS);
            figures.warnings.push(format!("power over time shows the first {MAX_RUNS} targets only; choose others with `targets`"));
        }
        let baseline = baseline_run(&source.results, first);
        let phases =
            own.iter().flat_map(|(_, run)| [(run.run, Phase::Ramp), (run.run, Phase::Window)]);
        match Samples::read(folder, &phases.chain(baseline.map(|run| (run, Phase::Idle))).collect())
        {
            Ok(samples) => {
                figures.warnings.extend(samples.remark.clone());
                PowerFigureData {
                    summary,
                    options,
                    results: &source.results,
                    chosen: own,
                    baseline,
                    samples,
                }
                .draw(figures)?;
            }
            // All else can be had without the samples.
            Err(error) => figures.warnings.push(format!("there is no power over time: {error:#}")),
        }
    }
    Ok(())
}

/// The run under which the baseline of `run` is stored. A resumed sweep has several.
fn baseline_run(results: &Results, run: &Run) -> Option<u32> {
    let (domain, idle) = run.energy_domain.as_ref().zip(run.idle_power_w)?;
    let distances = results.manifest.baselines.iter().filter_map(|baseline| {
        Some(((baseline.power_w.get(domain).copied()?? - idle).abs(), baseline.first_run))
    });
    distances.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, run)| run)
}

struct PowerFigureData<'a> {
    summary: &'a Summary<'a>,
    options: &'a FigureOptions,
    results: &'a Results,
    chosen: Vec<(&'a Point<'a>, &'a Run)>,
    baseline: Option<u32>,
    samples: Samples,
}

impl PowerFigureData<'_> {
    fn draw(&self, figures: &mut Figures) -> Result<()> {
        let (points, mut traces) = (self.points(), self.traces());
        let primary = self.chosen[0].1.energy_domain.as_deref().unwrap_or_default();
        let all = BTreeSet::from_iter(
            traces.iter().flat_map(|trace| &trace.stretches).map(|stretch| stretch.channel),
        );
        let mut live =
            Vec::from_iter(all.iter().copied().filter(|channel| is_live(&traces, channel)));
        live.sort_by_key(|&channel| (channel.contains('/'), channel != meter_of(primary)));

        for (suffix, names) in self.sets(&live, figures) {
            let mut marks = common_marks(&points);
            marks.remove(&Mark::Simulated);
            if names.iter().all(|name| self.is_simulated(name)) {
                marks.insert(Mark::Simulated);
            }
            let channels =
                Vec::from_iter(names.iter().map(|name| self.channel(name, &live, &marks)));
            let level = if names.contains(&primary) { primary } else { names[0] };
            let (level_label, _) = named_series(level, 0, self.options);
            for trace in &mut traces {
                let mut rows = self
                    .results
                    .energy
                    .iter()
                    .filter(|row| Some(row.run) == trace.run && row.energy_domain == level);
                let watts = rows.next().and_then(|row| row.idle_power_w);
                trace.idle_level =
                    watts.map(|watts| (format!("idle level of {level_label}"), watts));
            }
            let mut figure = traces::figure(&traces, &channels, self.options)?;
            figure.name = format!("{} {suffix}", self.options.name.as_deref().unwrap_or("power"));
            if self.summary.sources.len() > 1 {
                figure.name += &format!(" {}", self.summary.source(points[0]).label);
            }
            figure.title = format!("Power during {}", self.summary.load_in_words(&points));
            figure.legend.push(Entry { label: "window".into(), swatch: Swatch::Band });
            let labels = self.summary.failed_targets(&self.summary.all()).into_iter();
            figure.legend.extend(labels.map(Entry::of_failed));

            let idle = traces.iter().find_map(|trace| Some(trace.idle_level.as_ref()?.1));
            let runs = Vec::from_iter(self.chosen.iter().map(|(_, run)| run.run));
            let mut caption =
                vec![format!("One run of each target ({} in runs.csv).", list(&runs, MAX_RUNS))];
            caption.extend(
                traces
                    .iter()
                    .any(|trace| trace.start < 0.0)
                    .then(|| "The ramp is before time 0.".into()),
            );
            caption.push(idle.map_or("There is no idle baseline.".into(), |watts| {
                format!("The idle level is {} W.", format_number(watts))
            }));
            let is_dead = |channel: &&str| !live.contains(channel) && meter_of(channel) == suffix;
            caption.extend(
                all.iter().any(is_dead).then(|| "Rails without power are left out.".into()),
            );
            figure.caption.splice(0..0, caption);
            figure.marks = marks;
            figures.push(figure);
        }
        Ok(())
    }

    fn points(&self) -> Vec<&Point<'_>> {
        self.chosen.iter().map(|&(point, _)| point).collect()
    }

    /// The channels of each figure, with the end of its name: every meter's
    /// total, beside the parts of one meter.
    fn sets<'c>(&self, live: &[&'c str], figures: &mut Figures) -> Vec<(&'c str, Vec<&'c str>)> {
        let mut sets = Vec::new();
        if let Some(wanted) = &self.options.channels {
            let mut found = Vec::new();
            for name in wanted {
                match live.iter().find(|channel| *channel == name) {
                    Some(channel) => found.push(*channel),
                    None => figures.warnings.push(format!(
                        "no channel {name:?} has power in these runs; {}",
                        suggest(name, live)
                    )),
                }
            }
            sets.push(("", found));
        } else {
            let meters = distinct(
                live.iter()
                    .filter(|channel| channel.contains('/'))
                    .map(|channel| meter_of(channel)),
            );
            let with_parts_of = |meter| {
                Vec::from_iter(
                    live.iter()
                        .copied()
                        .filter(|channel| !channel.contains('/') || meter_of(channel) == meter),
                )
            };
            sets.extend(meters.iter().map(|&meter| (meter, with_parts_of(meter))));
            sets.extend(meters.is_empty().then(|| ("", live.to_vec())));
        }
        sets.retain(|(_, channels)| !channels.is_empty());
        sets
    }

    fn is_simulated(&self, channel: &str) -> bool {
        let row = self.results.energy.iter().find(|row| row.energy_domain == channel);
        row.map_or(self.chosen[0].1.simulated, |row| row.simulated)
    }

    fn channel<'c>(&self, name: &'c str, live: &[&str], marks: &Marks) -> Channel<'c> {
        let place = live.iter().position(|channel| *channel == name).unwrap_or(0);
        let (mut label, style) = named_series(name, place, self.options);
        let is_simulated = self.is_simulated(name);
        if is_simulated && !marks.contains(&Mark::Simulated) {
            label += " (simulated)";
        }
        Channel { name, label, style, is_simulated }
    }

    fn traces(&self) -> Vec<Trace<'_>> {
        let points = self.points();
        let (common, loads) = (common_marks(&points), self.summary.loads_differ_in(&points));
        let stretches = |run, phase, name, start| {
            self.samples.of(run, phase).map(move |(channel, series)| Stretch {
                channel,
                phase: name,
                start,
                series,
            })
        };
        let length = |run, phase| {
            self.samples.of(run, phase).map(|(_, series)| series.end()).fold(0.0, f64::max)
        };

        let idle = self.baseline.map(|run| Trace {
            heading: "idle".into(),
            run: Some(self.chosen[0].1.run),
            marks: common.clone(),
            stretches: stretches(run, Phase::Idle, "idle", 0.0).collect(),
            end: length(run, Phase::Idle),
            ..Trace::default()
        });
        let of_run = |&(point, run): &(&Point, &Run)| {
            let (ramp, window) = (length(run.run, Phase::Ramp), run.seconds.unwrap_or(0.0));
            Trace {
                heading: self.summary.heading(point, &common, &loads),
                run: Some(run.run),
                marks: Mark::iter().filter(|mark| mark.is_on(run)).collect(),
                stretches: stretches(run.run, Phase::Ramp, "ramp", -ramp)
                    .chain(stretches(run.run, Phase::Window, "window", 0.0))
                    .collect(),
                start: -ramp,
                end: length(run.run, Phase::Window).max(window),
                window: Some(window),
                idle_level: None,
            }
        };
        idle.filter(|idle| !idle.stretches.is_empty())
            .into_iter()
            .chain(self.chosen.iter().map(of_run))
            .collect()
    }
}
