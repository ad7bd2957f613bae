//! A polars frame of typed columns, in which null is "not measured". Results are joined and
//! grouped in frames, and a frame is the CSV file of each table and figure.

use anyhow::{Result, ensure};
use pmbench_schema::text::spreadsheet_text;
use polars::prelude::{
    Column, CsvWriter, DataFrame, DataFrameJoinOps, GroupsIndicator, IdxCa, IdxSize, JoinArgs,
    JoinType, MaintainOrderJoin, SerWriter,
};

use crate::statistics::{Estimate, Ratio};

/// Starts the name of a column that a user has named, so that it replaces none of pmbench's.
/// A CSV file keeps the prefix only if the bare name is taken.
pub(crate) const USERS_PREFIX: &str = "parameter_";

#[derive(Clone, Default)]
pub(crate) struct Frame(DataFrame);

/// Building. A column replaces an earlier one of its name.
impl Frame {
    fn with(mut self, column: Column) -> Result<Self> {
        if self.0.width() == 0 {
            return Ok(Self(DataFrame::new_infer_height(vec![column])?));
        }
        ensure!(
            column.len() == self.0.height(),
            "the column {} has the wrong length",
            column.name()
        );
        self.0.with_column(column)?;
        Ok(self)
    }

    pub(crate) fn text(
        self,
        name: &str,
        cells: impl Iterator<Item = impl AsRef<str>>,
    ) -> Result<Self> {
        let cells =
            cells.map(|cell| Some(cell.as_ref().to_owned()).filter(|text| !text.is_empty()));
        self.with(Column::new(name.into(), Vec::from_iter(cells)))
    }

    pub(crate) fn numbers(
        self,
        name: &str,
        cells: impl Iterator<Item = Option<f64>>,
    ) -> Result<Self> {
        self.with(Column::new(name.into(), Vec::from_iter(cells)))
    }

    pub(crate) fn counts(
        self,
        name: &str,
        cells: impl Iterator<Item = Option<u64>>,
    ) -> Result<Self> {
        self.with(Column::new(name.into(), Vec::from_iter(cells)))
    }

    /// A column to join or group by, which every row has.
    pub(crate) fn keys(self, name: &str, cells: impl Iterator<Item = usize>) -> Result<Self> {
        self.with(Column::new(name.into(), Vec::from_iter(cells.map(|cell| cell as u64))))
    }

    pub(crate) fn flags(
        self,
        name: &str,
        cells: impl Iterator<Item = Option<bool>>,
    ) -> Result<Self> {
        self.with(Column::new(name.into(), Vec::from_iter(cells)))
    }

    /// Three columns: the mean, half the width of its interval, and the number of values.
    pub(crate) fn estimates(
        self,
        name: &str,
        cells: impl Iterator<Item = Option<Estimate>>,
    ) -> Result<Self> {
        let cells: Vec<_> = cells.collect();
        self.numbers(name, cells.iter().map(|&cell| Some(cell?.mean)))?
            .numbers(&format!("{name}_ci95"), cells.iter().map(|&cell| cell?.margin))?
            .counts(
                &format!("{name}_n"),
                cells.iter().map(|cell| Some(cell.map_or(0, |e| e.count as u64))),
            )
    }

    /// Three columns: the ratio and the ends of its interval.
    pub(crate) fn ratios(self, name: &str, cells: &[Option<Ratio>]) -> Result<Self> {
        self.numbers(name, cells.iter().map(|&cell| Some(cell?.value)))?
            .numbers(&format!("{name}_low"), cells.iter().map(|&cell| Some(cell?.interval?.0)))?
            .numbers(&format!("{name}_high"), cells.iter().map(|&cell| Some(cell?.interval?.1)))
    }
}

/// Joining and grouping. Each keeps the order of the rows, so that sums have the same last digit
/// on any number of threads.
impl Frame {
    /// The rows whose `key` is also in `other`, with the columns of both.
    pub(crate) fn inner_join(&self, other: &Self, key: &str) -> Result<Self> {
        self.join(other, key, JoinType::Inner)
    }

    /// All rows, with the columns of `other` where it has their `key`.
    pub(crate) fn left_join(&self, other: &Self, key: &str) -> Result<Self> {
        self.join(other, key, JoinType::Left)
    }

    fn join(&self, other: &Self, key: &str, how: JoinType) -> Result<Self> {
        let arguments = JoinArgs { maintain_order: MaintainOrderJoin::Left, ..JoinArgs::new(how) };
        Ok(Self(self.0.join(&other.0, [key], [key], arguments, None)?))
    }

    /// The rows of each group that agrees in `keys`. Groups are in the order of their first rows.
    pub(crate) fn groups(&self, keys: &[impl AsRef<str>]) -> Result<Vec<Vec<usize>>> {
        if self.0.height() == 0 {
            return Ok(Vec::new());
        }
        let grouped = self.0.group_by_stable(keys)?;
        let rows_of = |group| match group {
            GroupsIndicator::Idx((_, rows)) => Vec::from_iter(rows.iter().map(|&row| row as usize)),
            GroupsIndicator::Slice([first, count]) => {
                Vec::from_iter(first as usize..(first + count) as usize)
            }
        };
        Ok(grouped.get_groups().iter().map(rows_of).collect())
    }

    /// These rows, in this order. `None` gives a row in which nothing was measured.
    pub(crate) fn take(&self, rows: impl Iterator<Item = Option<usize>>) -> Result<Self> {
        let rows: IdxCa = rows.map(|row| row.map(|row| row as IdxSize)).collect();
        Ok(Self(self.0.take(&rows)?))
    }

    pub(crate) fn select(&self, names: &[&str]) -> Result<Self> {
        Ok(Self(self.0.select(names)?))
    }
}

/// Reading.
impl Frame {
    pub(crate) fn column(&self, name: &str) -> Result<&Column> {
        Ok(self.0.column(name)?)
    }

    pub(crate) fn numbers_in(&self, name: &str) -> Result<Vec<Option<f64>>> {
        Ok(self.column(name)?.f64()?.iter().collect())
    }

    pub(crate) fn keys_in(&self, name: &str) -> Result<Vec<usize>> {
        Ok(self.column(name)?.u64()?.iter().map(|key| key.unwrap_or(0) as usize).collect())
    }

    /// The estimate of the column `name` for each of `groups`.
    pub(crate) fn estimate(
        &self,
        name: &str,
        groups: &[Vec<usize>],
    ) -> Result<Vec<Option<Estimate>>> {
        let numbers = self.numbers_in(name)?;
        let of_group =
            |rows: &Vec<usize>| Estimate::of(rows.iter().filter_map(|&row| numbers[row]));
        Ok(groups.iter().map(of_group).collect())
    }

    pub(crate) fn csv(&self) -> Result<Vec<u8>> {
        let mut columns = Vec::new();
        for column in self.0.columns() {
            let bare_name = column.name().strip_prefix(USERS_PREFIX);
            let free_name = bare_name.filter(|bare_name| self.0.column(bare_name).is_err());
            let heading = spreadsheet_text(free_name.unwrap_or(column.name()));
            columns.push(match column.str() {
                Ok(texts) => {
                    let guard = match bare_name {
                        Some(_) => pmbench_schema::Parameter::cell_for,
                        None => spreadsheet_text,
                    };
                    let texts = Vec::from_iter(texts.iter().map(|text| text.map(guard)));
                    Column::new(heading.into(), texts)
                }
                Err(_) => column.clone().with_name(heading.into()),
            });
        }
        let mut bytes = Vec::new();
        CsvWriter::new(&mut bytes).finish(&mut DataFrame::new_infer_height(columns)?)?;
        Ok(bytes)
    }
}
