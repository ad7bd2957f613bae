//! The names, the title and the caption of a group's figure.

use std::collections::BTreeSet;

use super::group::Group;
use super::view::drawable;
use crate::marks::Mark;
use crate::metric::Metric;
use crate::parameter::{Parameter, Value, key, keys_of};
use crate::summary::{Point, common_marks, marked, repetitions};
use crate::words::{counted, distinct, enumeration, list};

/// `Bandwidth and CPU cost`.
pub(super) fn subject(metrics: &[Metric]) -> String {
    if metrics.len() > 1 && metrics.iter().all(Metric::is_latency) {
        return "Latency".into();
    }
    let mut nouns = distinct(metrics.iter().map(Metric::short_noun));
    if let (Some(noun), Some(first)) = (nouns.first_mut(), metrics.first()) {
        *noun = first.label.to_string();
    }
    enumeration(&nouns)
}

impl Group<'_> {
    /// For a legend or a heading: the name of the `value` that `points` have.
    pub(super) fn name_of(
        &self,
        parameter: &Parameter,
        value: &Value,
        points: &[&Point],
    ) -> String {
        self.labelled(parameter, value, points, parameter.name_of(value))
    }

    /// For a tick, under which the axis names the parameter.
    pub(super) fn tick_of(
        &self,
        parameter: &Parameter,
        value: &Value,
        points: &[&Point],
    ) -> String {
        let name = self.labelled(parameter, value, points, value.to_string());
        let has_failed = parameter.key == key::TARGET && points.iter().all(|it| it.ok_runs() == 0);
        if has_failed { format!("{name} (failed)") } else { name }
    }

    /// For a group of ticks, whose parameter the axis does not name.
    pub(super) fn group_of(
        &self,
        parameter: &Parameter,
        value: &Value,
        points: &[&Point],
    ) -> String {
        match parameter.key.as_str() {
            key::TARGET => self.tick_of(parameter, value, points),
            _ => self.name_of(parameter, value, points),
        }
    }

    /// The config's label or else `usual`, with the marks that not all points of the figure have.
    fn labelled(
        &self,
        parameter: &Parameter,
        value: &Value,
        points: &[&Point],
        usual: String,
    ) -> String {
        if parameter.key == key::TARGET {
            return self.summary.marked_label(points, &self.marks);
        }
        let label = self.view.options.selection.label(|name| parameter.names(name, value));
        let label = label.unwrap_or(usual);
        // Elsewhere, the names of the targets have the marks.
        let bears_marks =
            !self.roles.shows_targets() && self.roles.series.as_ref() == Some(parameter);
        if bears_marks { marked(&label, points, &self.marks) } else { label }
    }

    /// `subject` is what the figure shows of the load.
    pub(super) fn title(&self, subject: &str) -> String {
        let mut title = format!("{subject} of {}", self.summary.load_in_words(&self.points));
        if !self.roles.shows_targets() {
            title += &format!(" on {}", self.summary.label(self.points[0]));
        }
        title
    }

    /// `wanted` has the metrics that were left out too, so that it can say why.
    pub(super) fn caption(&self, wanted: &[Metric]) -> Vec<String> {
        let mut caption = Vec::from_iter(self.summary.lengths(&self.points));
        caption.extend(repetitions(&self.points, self.view.options.looks.intervals));
        caption.extend(self.relation_to_baseline(wanted));
        caption.extend(self.summary.circumstances(&self.points, wanted));
        caption.extend(self.costs_not_above_idle(wanted));

        let mut hidden = self.summary.loads_differ_in(&self.points);
        hidden.retain(|parameter| self.roles.shown().all(|shown| shown != parameter));
        let (followers, of_targets): (Vec<_>, Vec<_>) =
            hidden.into_iter().partition(|parameter| self.roles.followers.contains(parameter));
        if !of_targets.is_empty() {
            caption.push(format!("The targets differ in {}.", keys_of(&of_targets)));
        }
        if !followers.is_empty() {
            caption.push(format!("The points also differ in {}.", keys_of(&followers)));
        }
        let warnings = self.points.iter().flat_map(|point| point.warnings());
        let codes = Vec::from_iter(BTreeSet::from_iter(warnings.map(|warning| warning.code())));
        if !codes.is_empty() {
            caption.push(format!("Warnings: {}.", list(&codes, usize::MAX)));
        }
        caption
    }

    fn relation_to_baseline(&self, wanted: &[Metric]) -> Option<String> {
        let baseline = self.view.baseline_label()?;
        let measured = Vec::from_iter(self.points.iter().filter(|point| point.ok_runs() > 0));
        let bases = measured.iter().filter_map(|point| self.view.base_of(point));
        let bases = Vec::from_iter(bases.filter(|base| base.ok_runs() > 0));
        let mut unsaid_marks = common_marks(&self.points);
        if !bases.iter().any(|base| self.summary.shows_simulated(base, wanted)) {
            unsaid_marks.insert(Mark::Simulated);
        }
        // A baseline that is not shown has no other place for its marks.
        let baseline = marked(baseline, &bases, &unsaid_marks);
        let mut sentence =
            format!("Each value is divided by that of {baseline} under the same load");
        if bases.len() < measured.len() {
            sentence += &format!(
                "; for {} of the points, that target has no result",
                measured.len() - bases.len()
            );
        }
        Some(sentence + ".")
    }

    fn costs_not_above_idle(&self, wanted: &[Metric]) -> Option<String> {
        let is_left_out = |point: &&&Point| {
            wanted
                .iter()
                .any(|metric| point.estimate(metric).is_some() && drawable(point, metric).is_none())
        };
        let count = self.points.iter().filter(is_left_out).count();
        (count > 0).then(|| {
            format!(
                "No energy cost is drawn at {}, where a run's power was not above idle.",
                counted(count, "point")
            )
        })
    }
}
