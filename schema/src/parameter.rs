//! A setting of the workload that has a column of its own in one sweep's `runs.csv`.

use serde::{Deserialize, Serialize};

use crate::text::spreadsheet_text;

/// An option of fio, a parameter of a command, or `job` for the groups of a job file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Parameter {
    /// It is no fixed column's name, and no key of `[workload]`.
    pub name: String,
    /// As the user wrote them, and in that order. There may be only one.
    pub values: Vec<String>,
    /// Whether each target's name has ` NAME=VALUE` in it too, as after `sweep job.fio --set …`.
    #[serde(default)]
    pub is_in_target_name: bool,
}

impl Parameter {
    /// A value as its cell has it: a spreadsheet must not take `--sync` for a formula.
    pub fn cell_for(value: &str) -> String {
        if number(value).is_some() { value.into() } else { spreadsheet_text(value) }
    }

    /// The value that a cell stands for, also after a spreadsheet has spelled it its own way.
    pub(crate) fn value_in(&self, cell: &str) -> String {
        if self.values.iter().any(|value| value == cell) {
            return cell.into();
        }
        let unguarded = cell.strip_prefix('\'').unwrap_or(cell);
        let cells_number = number(&unguarded.replace(',', "."));
        let is_respelled = |value: &&String| {
            value.eq_ignore_ascii_case(unguarded)
                || (cells_number.is_some() && number(value) == cells_number)
        };
        let exact = self.values.iter().find(|value| *value == unguarded);
        let known = exact.or_else(|| self.values.iter().find(is_respelled));
        known.map_or(cell, String::as_str).into()
    }
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_survives_its_cell_and_a_spreadsheet() {
        let values = ["--sync", "-1", "0.50", "true", "1000000"].map(String::from);
        let parameter = Parameter { values: values.to_vec(), ..Parameter::default() };
        let cells = values.each_ref().map(|value| Parameter::cell_for(value));
        assert_eq!(cells, ["'--sync", "-1", "0.50", "true", "1000000"]);
        assert_eq!(cells.map(|cell| parameter.value_in(&cell)), values);
        let saved = ["--sync", "-1,0", "0,5", "TRUE", "1,00E+06"];
        assert_eq!(saved.map(|cell| parameter.value_in(cell)), values);
        assert_eq!(parameter.value_in("other"), "other");
    }
}
