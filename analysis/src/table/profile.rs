//! The CPU cost of each point by thread and by function: the largest parts, and the rest.

use std::collections::BTreeMap;

use anyhow::Result;
use pmbench_schema::{ProfileKind, Run};

use super::cpu_time::{cost, unit};
use super::{Column, Frame, Shown, Table};
use crate::input::profile::{Consumer, Profile};
use crate::statistics::Estimate;
use crate::summary::{Point, Summary};
use crate::words::printable;

/// Of each kind at each point.
const TOP: usize = 10;
const TOP_IN_BRIEF: usize = 3;
const POINTS_IN_BRIEF: usize = 4;
/// The name of a C++ template can fill several lines. The CSV file has it whole.
const MAX_NAME_CHARS: usize = 60;
const KINDS: [(ProfileKind, &str); 2] =
    [(ProfileKind::Thread, "thread"), (ProfileKind::Function, "function")];

struct Part<'a> {
    point: &'a Point<'a>,
    kind: &'static str,
    /// `None` for all that have no row of their own.
    consumer: Option<&'a Consumer>,
    cost: Estimate,
    /// Of all that was sampled.
    share: Option<f64>,
}

pub(crate) fn table(summary: &Summary, warnings: &mut Vec<String>) -> Result<Option<Table>> {
    let profiles = summary.data.profiles();
    warnings.extend(profiles.iter().filter_map(|profile| profile.remark.clone()));
    let profile_of = |point: &Point| &profiles[point.source];
    let is_profiled = |point: &Point| {
        point.measured_runs().any(|run| profile_of(point).runs.contains_key(&run.run))
    };
    let table_of_top = |points: &[&Point], top: usize| {
        let parts = points.iter().flat_map(|point| parts(point, profile_of(point), top));
        table_of(summary, points, &Vec::from_iter(parts))
    };
    let points = Vec::from_iter(summary.points.iter().filter(|point| is_profiled(point)));
    if points.is_empty() {
        return Ok(None);
    }
    let table = table_of_top(&points, TOP)?;
    let few = summary.few(POINTS_IN_BRIEF, is_profiled);
    Ok(Some(table.with_brief(table_of_top(&few, TOP_IN_BRIEF)?, &few)))
}

/// The rows of one run's profile, and what a second of CPU time costs in that run.
type ProfiledRun<'a> = (&'a [(usize, f64)], f64);

/// For each kind, the `top` largest parts and the rest.
fn parts<'a>(point: &'a Point, profile: &'a Profile, top: usize) -> Vec<Part<'a>> {
    let profiled = |run: &Run| Some((&profile.runs.get(&run.run)?[..], cost(point, run, 1.0)?));
    let runs: Vec<ProfiledRun> = point.measured_runs().filter_map(profiled).collect();
    let mut parts = Vec::new();
    for (kind, word) in KINDS {
        let costs = largest_costs(&runs, profile, kind, top);
        let total: f64 = costs.iter().flat_map(|(_, in_runs)| in_runs).sum();
        for (consumer, in_runs) in costs {
            let share = (total > 0.0).then(|| in_runs.iter().sum::<f64>() / total);
            let part = |cost| Part { point, kind: word, consumer, cost, share };
            parts.extend(Estimate::of(in_runs).map(part));
        }
    }
    parts
}

/// The cost in each of `runs` of the `top` consumers of one kind, and then of all others.
fn largest_costs<'a>(
    runs: &[ProfiledRun],
    profile: &'a Profile,
    kind: ProfileKind,
    top: usize,
) -> Vec<(Option<&'a Consumer>, Vec<f64>)> {
    let mut rows = Vec::new();
    for (run, (of_run, cost_of_a_second)) in runs.iter().enumerate() {
        let of_kind =
            of_run.iter().filter(|(consumer, _)| profile.consumers[*consumer].kind == kind);
        rows.extend(
            of_kind.map(|&(consumer, seconds)| (run, consumer, seconds * cost_of_a_second)),
        );
    }
    let mut sums = BTreeMap::<usize, f64>::new();
    for &(_, consumer, cost) in &rows {
        *sums.entry(consumer).or_default() += cost;
    }
    let mut largest = Vec::from_iter(sums.keys().copied());
    largest.retain(|&consumer| !profile.consumers[consumer].is_rest());
    largest.sort_by(|a, b| sums[b].total_cmp(&sums[a]));
    largest.truncate(top);

    let mut consumers = Vec::from_iter(largest.iter().map(|&at| Some(&profile.consumers[at])));
    if sums.len() > largest.len() {
        consumers.push(None);
    }
    // What was never sampled in a run has cost nothing in it.
    let mut costs = vec![vec![0.0; runs.len()]; consumers.len()];
    for (run, consumer, cost) in rows {
        let rank = largest.iter().position(|&large| large == consumer).unwrap_or(largest.len());
        costs[rank][run] += cost;
    }
    consumers.into_iter().zip(costs).collect()
}

fn table_of(summary: &Summary, points: &[&Point], parts: &[Part]) -> Result<Table> {
    let rows = Vec::from_iter(parts.iter().map(|part| part.point));
    let name = |part: &Part| part.consumer.map_or("(the rest)".into(), |own| printable(&own.name));
    let object = |part: &Part| printable(part.consumer.map_or("", |own| &own.object));
    let frame = Frame::of_points(summary, &rows, &summary.swept)?
        .text("kind", parts.iter().map(|part| part.kind))?
        .text("name", parts.iter().map(name))?
        .text("object", parts.iter().map(object))?
        .estimates("value", parts.iter().map(|part| Some(part.cost)))?
        .text("unit", rows.iter().map(|point| unit(point)))?
        .numbers("share", parts.iter().map(|part| part.share))?
        .marks(&rows)?;

    let mut columns = frame.show_names(&summary.swept)?;
    columns.extend([
        frame.show("kind", "Kind", "", Shown::Text)?,
        Column::words("Name", parts.iter().map(|part| shortened(name(part)))),
        frame.show("object", "In", "", Shown::Text)?,
        frame.show("value", "CPU cost", "", Shown::Number)?,
        frame.show("unit", "Unit", "", Shown::Text)?,
        frame.show("share", "Share", "", Shown::Percent)?,
        Column::notes(&rows, |_| Vec::new()),
    ]);
    let mut caption = vec![
        "The profile samples the whole system. The threads add up to all sampled CPU time, and \
         so do the functions."
            .into(),
    ];
    caption.extend(summary.caption(points, &[]));
    let title = format!("Profile of {}", summary.load_in_words(points));
    Ok(Table::new("profile", title, caption, frame, vec![columns]))
}

fn shortened(name: String) -> String {
    if name.chars().count() <= MAX_NAME_CHARS {
        return name;
    }
    name.chars().take(MAX_NAME_CHARS - 3).collect::<String>() + "..."
}
