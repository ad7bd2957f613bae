//! From a stack to the user's own line of source.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};

use pmbench_native::Tracer;
use pmbench_tester::{Finding, Location, Related, Severity};
use pmbench_trace::{Stack, Symbol};

const MAX_SOURCE_BYTES: u64 = 64 << 20;
const MAX_LINE_CHARS: usize = 160;

pub(crate) struct Places<'a>(pub(crate) &'a Tracer);

impl Places<'_> {
    /// `role` says what happens there, as in `stored`.
    pub(crate) fn related(&self, role: &str, stack: Stack) -> Related {
        let symbols = self.0.code().symbols(stack);
        let own = self.0.code().own_frames(&symbols).first().copied().or(symbols.first());
        let location = own.map(Location::from).unwrap_or_default();
        Related {
            role: role.into(),
            source: source(&location),
            location,
            stack: symbols.iter().map(Symbol::to_string).collect(),
        }
    }

    /// The frame of the user's own that has called the innermost one.
    pub(crate) fn caller(&self, stack: Stack) -> Option<Related> {
        let symbols = self.0.code().symbols(stack);
        let location = Location::from(*self.0.code().own_frames(&symbols).get(1)?);
        Some(Related {
            role: "called".into(),
            source: source(&location),
            location,
            stack: Vec::new(),
        })
    }

    pub(crate) fn finding(
        &self,
        rule: &str,
        severity: Severity,
        role: &str,
        stack: Stack,
    ) -> Finding {
        let Related { role, location, source, stack } = self.related(role, stack);
        Finding {
            rule: rule.into(),
            severity,
            role,
            location,
            source,
            stack,
            count: 1,
            ..Finding::default()
        }
    }
}

/// `FILE:LINE` without the folders, or else the function.
pub(crate) fn short(location: &Location) -> String {
    match location.file.as_deref().zip(location.line) {
        Some((file, line)) => format!("{}:{line}", file.rsplit('/').next().unwrap_or(file)),
        None => location.function.clone().unwrap_or("unknown".into()),
    }
}

/// Empty if the file is not at hand.
pub(crate) fn source(location: &Location) -> String {
    let read = || {
        let path = location
            .file
            .as_ref()
            .filter(|path| std::fs::metadata(path).is_ok_and(|it| it.is_file()))?;
        let mut lines = BufReader::new(File::open(path).ok()?.take(MAX_SOURCE_BYTES)).split(b'\n');
        let line = lines.nth(location.line?.checked_sub(1)? as usize)?.ok()?;
        Some(
            String::from_utf8_lossy(&line)
                .trim()
                .replace('\t', " ")
                .chars()
                .take(MAX_LINE_CHARS)
                .collect(),
        )
    };
    read().unwrap_or_default()
}
