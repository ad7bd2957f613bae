//! Where derived things go: a folder, and standard output.

mod folder;

use anyhow::{Context, Result, ensure};
pub(crate) use folder::Folder;
pub use folder::claim_destination;

use crate::compare::Finding;
use crate::table::Table;
use crate::table::format::Format;

pub(crate) struct Texts {
    /// The first is the main one.
    pub(crate) tables: Vec<Table>,
    /// They leave the marks that all results have to whatever stands around them.
    pub(crate) findings: Vec<Finding>,
    /// The few sentences of the verdicts and the findings that a report opens with.
    pub(crate) headlines: Vec<String>,
    /// The sentences of each. They have their marks.
    pub(crate) verdicts: Vec<Vec<String>>,
}

impl Texts {
    /// The table `name` alone. Without one, the first and those that are
    /// `usual`; a CSV file has room for one table only.
    pub(crate) fn tables_as(
        &self,
        format: Format,
        name: Option<&str>,
        usual: impl Fn(&Table) -> bool,
    ) -> Result<String> {
        if let Some(name) = name {
            ensure!(!self.tables.is_empty(), "there are no runs to show, and so no table {name:?}");
            let names = Vec::from_iter(self.tables.iter().map(|table| table.name));
            let table = self.tables.iter().find(|table| table.name == name);
            return format.render(table.with_context(|| {
                format!("these results have no table {name:?}; they have {}", names.join(", "))
            })?);
        }
        let (main, others) = self.tables.split_at(self.tables.len().min(1));
        let others = others.iter().map(Table::in_brief);
        let tables =
            main.iter().chain(others.filter(|table| format != Format::Csv && usual(table)));
        let parts = tables.map(|table| format.render(table)).collect::<Result<Vec<_>>>()?;
        Ok(parts.join("\n\n"))
    }

    /// `None` if there are none, or `format` has no place for sentences.
    pub(crate) fn verdicts_as(&self, format: Format) -> Option<String> {
        let paragraphs = self.verdicts.iter().filter_map(|sentences| format.sentences(sentences));
        let paragraphs = Vec::from_iter(paragraphs);
        (!paragraphs.is_empty()).then(|| format!("Verdict\n\n{}", paragraphs.join("\n\n")))
    }

    pub(crate) fn write(&self, folder: &mut Folder) -> Result<()> {
        for table in &self.tables {
            for (ending, format) in
                [("csv", Format::Csv), ("md", Format::Markdown), ("tex", Format::Latex)]
            {
                let text = format.render(table)? + "\n";
                folder.write(&format!("tables/{}.{ending}", table.name), text.as_bytes())?;
            }
        }
        Ok(())
    }
}
