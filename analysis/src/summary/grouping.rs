//! Groups the rows of the data into points, and averages each metric and counter over them.

use std::rc::Rc;

use anyhow::Result;
use pmbench_schema::Status;

use super::point::{Facts, Point};
use crate::data::{Data, RUN_ID, level_column, run_id};
use crate::frame::Frame;
use crate::metric::{Basis, Metric};
use crate::parameter::{Parameter, Value, key};

/// By target, then by settings. `targets` has the target of each row of the data.
pub(super) fn points<'a>(
    data: &Data<'a>,
    targets: &[usize],
    splitting: &[Parameter],
) -> Result<Vec<Point<'a>>> {
    let mut keys = vec![key::TARGET.to_owned()];
    keys.extend((0..data.parameters.len()).map(level_column));
    let runs = data.runs.clone().keys(key::TARGET, targets.iter().copied())?;
    let key_columns = keys.iter().map(|key| runs.keys_in(key)).collect::<Result<Vec<_>>>()?;
    let keys_of =
        |rows: &Vec<usize>| Vec::from_iter(key_columns.iter().map(|cells| cells[rows[0]]));
    let mut groups = runs.groups(&keys)?;
    groups.sort_by_cached_key(keys_of);

    let mut all_facts = Vec::from_iter(groups.iter().map(|_| Facts::default()));
    for metric in Metric::of_runs() {
        for (facts, estimate) in all_facts.iter_mut().zip(runs.estimate(&metric.column, &groups)?) {
            facts.add(metric, estimate);
        }
    }
    add_counters(data, &groups, &mut all_facts)?;

    let mut points = Vec::new();
    for (rows, mut facts) in groups.iter().zip(all_facts) {
        let load = keys_of(rows).split_off(1);
        for ((parameter, levels), &level) in data.parameters.iter().zip(&data.levels).zip(&load) {
            if levels[level] != Value::Absent {
                facts.settings.insert(parameter.key.clone(), levels[level].clone());
            }
        }
        points.push(Point {
            target: targets[rows[0]],
            source: data.rows[rows[0]].0,
            target_value: Value::Absent,
            load,
            runs: rows.iter().map(|&row| data.rows[row].1).collect(),
            is_simulated: rows.iter().any(|&row| data.rows[row].1.simulated),
            facts: Rc::new(facts),
        });
    }
    reduce_to_loads(&mut points, &data.parameters, splitting);
    Ok(points)
}

/// Turns the long rows of the counters into a metric of each point for each counter.
fn add_counters(data: &Data, groups: &[Vec<usize>], all_facts: &mut [Facts]) -> Result<()> {
    let mut members = Vec::new();
    for (point, rows) in groups.iter().enumerate() {
        let runs = rows.iter().map(|&row| data.rows[row]);
        let measured = runs.filter(|(_, run)| run.status == Status::Ok);
        members.extend(measured.map(|(source, run)| (run_id(source, run.run), point)));
    }
    let counts = data.counts.inner_join(&membership(&members)?, RUN_ID)?;
    let totals = counts.groups(&["point", "counter"])?;
    let (points, counters) = (counts.keys_in("point")?, counts.keys_in("counter")?);
    let simulated = counts.keys_in("simulated")?;
    for first in totals.iter().map(|rows| rows[0]) {
        all_facts[points[first]].counters.push((counters[first], simulated[first] == 1));
    }
    for basis in Basis::OF_COUNTERS {
        let metrics = Vec::from_iter(data.counters.iter().map(|counter| counter.metric(basis)));
        let estimates = counts.estimate(Basis::counter_column(basis), &totals)?;
        for (rows, estimate) in totals.iter().zip(estimates) {
            all_facts[points[rows[0]]].add(&metrics[counters[rows[0]]], estimate);
        }
    }
    Ok(())
}

/// The column `point` for each run's id, to be joined to the rows of another file.
pub(super) fn membership(members: &[(usize, usize)]) -> Result<Frame> {
    Frame::default()
        .keys(RUN_ID, members.iter().map(|&(run, _)| run))?
        .keys("point", members.iter().map(|&(_, point)| point))
}

/// Gives all points one level of each parameter that is no part of a load.
fn reduce_to_loads(points: &mut [Point], parameters: &[Parameter], splitting: &[Parameter]) {
    for (at, parameter) in parameters.iter().enumerate() {
        let is_length = [key::RUNTIME, key::RAMP_TIME].contains(&parameter.key.as_str());
        let is_swept = || {
            points.array_windows().any(|[a, b]| a.target == b.target && a.load[at] != b.load[at])
        };
        if splitting.contains(parameter) || (is_length && !is_swept()) {
            points.iter_mut().for_each(|point| point.load[at] = 0);
        }
    }
}
