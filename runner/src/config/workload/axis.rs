//! A key of the workload with its values, and the column that shows them.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use pmbench_schema::{Parameter, Run};

use crate::config::JOB_COLUMN;
use crate::load::{self, Load};

pub(super) const JOB_FILE_COLUMN: &str = "job_file";
/// Figures and tables know these keys, although no column has their name.
const OTHER_KEYS: [&str; 4] = ["min_size", "alignment", JOB_COLUMN, JOB_FILE_COLUMN];
const MAX_AXES: usize = 64;

pub(super) struct Axis {
    pub(super) key: String,
    /// As the user wrote them.
    pub(super) values: Vec<String>,
    pub(super) origin: String,
    /// The name of its own column, if it gets one.
    pub(super) column: Option<String>,
}

/// One value of each axis.
pub(super) struct Choice<'a>(pub(super) Vec<(&'a Axis, &'a str)>);

impl Axis {
    /// A key that is named like a built-in one fills that column, if its values fit. Otherwise,
    /// a name that is taken gets `prefix` before it.
    pub(super) fn new(key: &str, values: Vec<String>, origin: &str, prefix: &str) -> Self {
        let fits = |value: &String| load::set_column(&mut Run::default(), key, value).is_some();
        let column = if values.iter().all(fits) {
            None
        } else if is_taken(key) {
            Some(format!("{prefix}_{key}"))
        } else {
            Some(key.into())
        };
        Self { key: key.into(), values, origin: origin.into(), column }
    }

    pub(super) fn is_swept(&self) -> bool {
        self.values.len() > 1
    }

    pub(super) fn parameter(&self) -> Option<Parameter> {
        let name = self.column.clone()?;
        Some(Parameter { name, values: self.values.clone(), is_in_target_name: false })
    }

    /// For the user, who would look for the column under the key's name.
    pub(super) fn renaming_note(&self) -> Option<String> {
        let Self { key, origin, .. } = self;
        let column = self.column.as_ref().filter(|column| *column != key)?;
        Some(format!("{origin}: pmbench has its own `{key}`, so this one's column is `{column}`"))
    }
}

fn is_taken(name: &str) -> bool {
    Load::is_key(name) || OTHER_KEYS.contains(&name) || crate::results::is_fixed_column(name)
}

/// All combinations, of which the last axis changes fastest.
pub(super) fn choices(axes: &[Axis], limit: usize) -> Result<Vec<Choice<'_>>> {
    let mut choices = vec![Choice(Vec::new())];
    for (at, axis) in axes.iter().enumerate() {
        let Axis { key, origin, column, .. } = axis;
        ensure!(at < MAX_AXES, "{origin}: the limit is {MAX_AXES} options and parameters");
        ensure!(
            column.is_none() || axes[..at].iter().all(|earlier| earlier.column != *column),
            "{origin}: an earlier key has the column of `{key}` already; rename or remove one"
        );
        let count = choices.len() * axis.values.len();
        ensure!(
            count <= limit,
            "{origin}: with `{key}`, the lists give {count} variants, which is over the limit \
             of {limit}; shorten them"
        );
        let mut longer = Vec::new();
        for Choice(chosen) in &choices {
            for value in &axis.values {
                longer.push(Choice([&chosen[..], &[(axis, value.as_str())]].concat()));
            }
        }
        choices = longer;
    }
    Ok(choices)
}

impl Choice<'_> {
    /// ` key=value` for each swept axis that `is_shown`.
    pub(super) fn label(&self, is_shown: impl Fn(&Axis) -> bool) -> String {
        let shown = self.0.iter().filter(|(axis, _)| axis.is_swept() && is_shown(axis));
        shown.map(|(axis, value)| format!(" {}={value}", axis.key)).collect()
    }

    pub(super) fn parameters(&self) -> BTreeMap<String, String> {
        let cell = |(axis, value): &(&Axis, &str)| Some((axis.column.clone()?, (*value).into()));
        self.0.iter().filter_map(cell).collect()
    }

    pub(super) fn value_of(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(axis, _)| axis.key == key).map(|(_, value)| *value)
    }
}
