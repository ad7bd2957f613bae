//! Prints an account as tables or as JSON lines.

use std::io::{self, IsTerminal};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use pmbench_accounting::{Accountant, Change, NoticeKind, Report};
use serde_json::{Value, json};

use super::table;
use crate::output;

/// Of the JSON lines.
const FORMAT: u32 = 1;

pub(super) struct Show {
    is_json: bool,
    /// Redrawn in place, where nothing else writes to the terminal.
    live: Option<ProgressBar>,
    is_read: bool,
}

impl Show {
    pub(super) fn new(is_json: bool, owns_terminal: bool) -> Self {
        let live = ProgressStyle::with_template("{msg}").ok();
        let live = live.filter(|_| owns_terminal && !is_json && io::stdout().is_terminal());
        let bar = |style| {
            ProgressBar::with_draw_target(None, ProgressDrawTarget::stdout()).with_style(style)
        };
        Self { is_json, live: live.map(bar).filter(|bar| !bar.is_hidden()), is_read: true }
    }

    pub(super) fn is_read(&self) -> bool {
        self.is_read
    }

    fn print(&mut self, text: impl std::fmt::Display) -> Result<()> {
        self.is_read = self.is_read && output::is_read(text)?;
        Ok(())
    }

    fn line(&mut self, kind: &str, mut fields: Value) -> Result<()> {
        fields["type"] = kind.into();
        self.print(fields)
    }

    pub(super) fn start(&mut self, accountant: &Accountant) -> Result<()> {
        accountant.notes().iter().for_each(|note| output::status(format_args!("note: {note}")));
        if !self.is_json {
            return Ok(());
        }
        let (source, kernel) = (accountant.source(), accountant.counts_kernel());
        self.line("start", json!({"format": FORMAT, "source": source, "counts_kernel": kernel, "notes": accountant.notes()}))
    }

    pub(super) fn change(&mut self, change: &Change) -> Result<()> {
        let tell = || match change.what {
            NoticeKind::Refused => output::warning(&change.message),
            NoticeKind::Seen => {}
            _ if self.is_json => {}
            _ => output::status(&change.message),
        };
        self.live.as_ref().map_or_else(tell, |live| live.suspend(tell));
        if self.is_json { self.print(serde_json::to_value(change)?) } else { Ok(()) }
    }

    pub(super) fn interval(&mut self, report: &Report) -> Result<()> {
        if self.is_json {
            return self.line("interval", serde_json::to_value(report)?);
        }
        match &self.live {
            Some(live) => live.set_message(table::interval(report)),
            None if report.devices.is_empty() && table::gaps(&report.gaps).is_empty() => {}
            None => self.print(table::interval(report) + "\n")?,
        }
        Ok(())
    }

    /// The lines must add up to the total; a table of a moment would only distract from it.
    pub(super) fn last_interval(&mut self, report: &Report) -> Result<()> {
        if self.is_json { self.interval(report) } else { Ok(()) }
    }

    pub(super) fn total(&mut self, report: &Report) -> Result<()> {
        self.live.take().iter().for_each(ProgressBar::finish_and_clear);
        if !self.is_json {
            return self.print(table::total(report));
        }
        table::gaps(&report.gaps).iter().for_each(output::warning);
        self.line("total", serde_json::to_value(report)?)
    }
}
