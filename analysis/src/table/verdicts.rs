//! The tables of a comparison: ratios, the best targets, and overload.

use anyhow::Result;
use strum::IntoEnumIterator;

use super::{Column, Frame, NOTES, Shown, Table};
use crate::compare::{BandwidthOverJobs, Contest, Pair, Pairing};
use crate::marks::Mark;
use crate::metric::{Metric, names};
use crate::parameter::key;
use crate::summary::{Point, Summary, common_marks};
use crate::words::{distinct, list};

const BY_CHANCE: &str =
    "Even between equal targets, about one comparison in twenty shows a difference by chance.";

pub(crate) fn ratios(summary: &Summary, pairing: &Pairing) -> Result<Option<Table>> {
    let pairs = &pairing.pairs;
    if pairs.is_empty() {
        return Ok(None);
    }
    let points = Vec::from_iter(pairs.iter().map(|pair| pair.point));
    let settings = summary.loads_differ_in(&points);
    let has = |pair: &Pair, mark| pair.point.has(mark) || pair.base.has(mark);
    let frame = Frame::of_points(summary, &points, &settings)?
        .text("baseline", pairs.iter().map(|pair| summary.label(pair.base)))?
        .text("metric", pairs.iter().map(|pair| &pair.metric.column))?
        .estimates("value", pairs.iter().map(|pair| pair.point.estimate(&pair.metric)))?
        .estimates("baseline_value", pairs.iter().map(|pair| pair.base.estimate(&pair.metric)))?
        .ratios("ratio", &Vec::from_iter(pairs.iter().map(|pair| Some(pair.ratio))))?
        .text("verdict", pairs.iter().map(|pair| pair.verdict().words()))?
        .marks_by(|mark| pairs.iter().map(move |pair| has(pair, mark)))?;

    let both = Vec::from_iter(pairs.iter().flat_map(|pair| [pair.point, pair.base]));
    let common = common_marks(&both);
    let notes = pairs.iter().map(|pair| {
        let marks = Mark::iter().filter(|&mark| has(pair, mark) && !common.contains(&mark));
        let note = |mark: Mark| {
            format!("{}{}", if pair.point.has(mark) { "" } else { "baseline " }, mark.word())
        };
        Vec::from_iter(marks.map(note)).join(", ")
    });
    let mut columns = frame.show_names(&settings)?;
    columns.extend([
        Column::words("Metric", pairs.iter().map(|pair| with_unit(&pair.metric))),
        frame.show("baseline_value", "Baseline", "", Shown::Number)?,
        frame.show("value", "Mean", "", Shown::Number)?,
    ]);
    columns.extend(frame.show_ratio("ratio")?);
    columns
        .extend([frame.show("verdict", "Verdict", "", Shown::Text)?, Column::words(NOTES, notes)]);

    let mut caption = caption(summary, &both, pairs.iter().map(|pair| &pair.metric));
    caption.insert(
        0,
        format!("Each ratio is a target's mean divided by the baseline's mean. {BY_CHANCE}"),
    );
    let title = format!("Ratios to {} for {}", pairing.baseline, summary.load_in_words(&both));
    Ok(Some(Table::new("ratios", title, caption, frame, vec![columns])))
}

pub(crate) fn best(summary: &Summary, contests: &[Contest]) -> Result<Option<Table>> {
    if contests.is_empty() {
        return Ok(None);
    }
    let points = Vec::from_iter(contests.iter().map(|contest| contest.ranking[0]));
    let all = Vec::from_iter(contests.iter().flat_map(|contest| contest.ranking.iter().copied()));
    let (settings, common) = (summary.loads_differ_in(&points), common_marks(&all));
    let label = |point: &Point| summary.marked_label(&[point], &common);
    let tied = |contest: &Contest| Vec::from_iter(contest.tied.iter().map(|point| label(point)));
    let verdict = |contest: &Contest| match contest.tied.len() {
        _ if !contest.has_intervals => "too few runs to tell".into(),
        0 => "best".into(),
        1 if contest.ranking.len() == 2 => "no difference shown".into(),
        _ => format!("no difference shown from {}", list(&tied(contest), 2)),
    };
    let frame = Frame::default()
        .text("metric", contests.iter().map(|contest| &contest.metric.column))?
        .settings(&points, &settings)?
        .text("best", points.iter().map(|point| label(point)))?
        .estimates(
            "value",
            contests.iter().map(|contest| contest.ranking[0].estimate(&contest.metric)),
        )?
        .text("second", contests.iter().map(|contest| label(contest.ranking[1])))?
        .ratios("ratio", &Vec::from_iter(contests.iter().map(|contest| contest.lead)))?
        .text("verdict", contests.iter().map(verdict))?
        .text("tied_with", contests.iter().map(|contest| tied(contest).join("; ")))?
        .marks(&points)?;

    let mut columns =
        vec![Column::words("Metric", contests.iter().map(|contest| with_unit(&contest.metric)))];
    columns.extend(frame.show_names(&settings)?);
    columns.extend([
        frame.show("best", "Leader", "", Shown::Text)?,
        frame.show("value", "Mean", "", Shown::Number)?,
        frame.show("second", "Second", "", Shown::Text)?,
    ]);
    let [ratio, _] = frame.show_ratio("ratio")?;
    columns.extend([ratio, frame.show("verdict", "Verdict", "", Shown::Text)?]);

    let mut caption = caption(summary, &all, contests.iter().map(|contest| &contest.metric));
    caption.insert(
        0,
        "The leader is the target with the best mean. It is called best if it is shown to differ \
         from every other target. The ratio is the leader's mean divided by the second's."
            .into(),
    );
    let title = format!("Best targets for {}", summary.load_in_words(&all));
    Ok(Some(Table::new("best", title, caption, frame, vec![columns])))
}

pub(crate) fn overload(summary: &Summary, courses: &[BandwidthOverJobs]) -> Result<Option<Table>> {
    if courses.is_empty() {
        return Ok(None);
    }
    let points = Vec::from_iter(courses.iter().map(|course| course.peak));
    let mut settings = summary.loads_differ_in(&points);
    settings.retain(|parameter| parameter.key != key::NUMJOBS);
    let jobs = |of: for<'a> fn(&BandwidthOverJobs<'a>) -> Option<&'a Point<'a>>| {
        courses.iter().map(move |course| of(course)?.jobs().map(u64::from))
    };
    let frame = Frame::of_points(summary, &points, &settings)?
        .estimates("peak_gib_s", points.iter().map(|point| point.estimate(&names::BANDWIDTH)))?
        .counts("peak_jobs", jobs(|course| Some(course.peak)))?
        .text("verdict", courses.iter().map(|course| course.trend.words()))?
        .counts("overload_jobs", jobs(|course| course.onset))?
        .counts("limit_jobs", jobs(|course| Some(course.limits?.0)))?
        .counts("limit_max_jobs", jobs(|course| course.onset.and(Some(course.limits?.1))))?
        .counts("most_jobs", jobs(|course| Some(course.last)))?
        .numbers("bandwidth_kept", courses.iter().map(|course| Some(course.kept)))?
        .flags(
            "more_jobs_than_cpus",
            courses.iter().map(|course| Some(course.lacks_cpus.is_some())),
        )?
        .marks(&points)?;

    let mut columns = frame.show_names(&settings)?;
    columns.extend([
        frame.show("peak_gib_s", "Peak", "GiB/s", Shown::Scaled)?,
        frame.show("peak_jobs", "Peak at", "jobs", Shown::Exact)?,
        frame.show("bandwidth_kept", "Of the peak", "at the end", Shown::Percent)?,
        frame.show("verdict", "Verdict", "", Shown::Text)?,
        frame.show("overload_jobs", "Overload at", "jobs", Shown::Exact)?,
        frame.show("limit_jobs", "Limit", "jobs", Shown::Exact)?,
        frame.show("limit_max_jobs", "Upper limit", "jobs", Shown::Exact)?,
        Column::notes(&points, |row| {
            Vec::from_iter(courses[row].lacks_cpus.map(|_| "more jobs than CPUs".into()))
        }),
    ]);
    let all = Vec::from_iter(courses.iter().flat_map(|course| course.points.iter().copied()));
    let mut caption = summary.caption(&all, &[]);
    caption.insert(
        0,
        "Overload begins at the number of jobs where bandwidth is shown to be below its peak, \
         and from which it stays over 5% below. The limit is the smallest number of jobs that \
         comes within 5% of the peak, and the upper limit is the largest. “At the end” is at the \
         largest number of jobs."
            .into(),
    );
    let title = format!("Overload under {}", summary.load_in_words(&all));
    Ok(Some(Table::new("overload", title, caption, frame, vec![columns])))
}

fn with_unit(metric: &Metric) -> String {
    format!("{} ({})", metric.label, metric.unit)
}

fn caption<'m>(
    summary: &Summary,
    points: &[&Point],
    metrics: impl Iterator<Item = &'m Metric>,
) -> Vec<String> {
    summary.caption(points, &Vec::from_iter(distinct(metrics).into_iter().cloned()))
}
