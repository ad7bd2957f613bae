//! A program's calls on ordinary files, and the advice about them, in words.

use pmbench_schema::text::count;
use pmbench_trace::CallKind;

use crate::{Advice, Call, Fate, Story, WriteBack};

const REPLACE: &str = "write a new file, fsync it and rename it over the old one, or keep a log";

fn name(path: &str) -> String {
    if path.is_empty() { "{dir}".into() } else { path.escape_debug().to_string() }
}

impl Call {
    /// As the subject or the object of a sentence.
    pub(crate) fn text(&self) -> String {
        let (path, to) = (name(&self.path), name(self.to.as_deref().unwrap_or_default()));
        let (offset, bytes) = (self.offset, count(self.bytes as usize, "byte"));
        match self.kind {
            CallKind::Write => format!("the write of {bytes} to {path} at {offset}"),
            CallKind::Truncate => format!("the truncation of {path} to {bytes}"),
            CallKind::Allocate => format!("the fallocate of {bytes} of {path} at {offset}"),
            CallKind::Create => format!("the creation of {path}"),
            CallKind::MakeFolder => format!("the creation of the folder {path}"),
            CallKind::Link => format!("the link from {to} to {path}"),
            CallKind::Rename => format!("the rename of {path} to {to}"),
            CallKind::Remove => format!("the removal of {path}"),
            CallKind::Map => format!("the shared mapping of {path}"),
            CallKind::Sync => format!("the sync of {path}"),
            CallKind::SyncAll => "the sync of all files".into(),
        }
    }

    /// What a sync must be called on to make it durable.
    fn target(&self) -> String {
        if !self.kind.changes_names() {
            return name(&self.path);
        }
        let changed = self.to.as_ref().unwrap_or(&self.path);
        format!("the folder {}", name(changed.rsplit_once('/').map_or("", |(folder, _)| folder)))
    }
}

impl Fate {
    fn words(self) -> &'static str {
        match self {
            Self::Kept => "kept",
            Self::Lost => "LOST",
            Self::Returned => "",
            Self::Interrupted => "cut short",
            Self::NotMade => "not yet made",
        }
    }
}

impl WriteBack {
    /// How the kernel writes back, as the rest of a sentence.
    pub fn words(self) -> &'static str {
        match self {
            Self::Late => "only at a sync, or after the last operation",
            Self::MetadataFirst => "names and sizes at once, but data late",
            Self::AtOnce => "each change at once",
            Self::OldestLast => "later changes before an earlier write",
            Self::Random => "at random times",
        }
    }
}

impl Advice {
    fn words(&self) -> String {
        match self {
            Self::Sync { after, before } => {
                let before = before.as_ref().map_or("the end of the operation".into(), Call::text);
                                match after.kind.changes_names() {
                    true => format!("call fsync on {} between {} and {before}", after.target(), after.text()),
                    false => format!("call fsync on {} before {before}", after.target()),
                }
            }
            Self::OneStep { kept: Some(_), missing } if missing.fate == Fate::Lost => format!(
                "if one of the two changes may persist alone, sync that change before making the \
                 other; if they belong together, {REPLACE}"
            ),
            Self::OneStep { kept: Some(_), .. } => {
                format!("a crash can fall between any two calls, so no sync helps; {REPLACE}")
            }
            Self::OneStep { kept: None, .. } => format!("a crash can keep a part of one write, or only the size that it sets; have the recovery detect that, or {REPLACE}"),
            Self::SyncMapping { path } => {
                format!("call msync with MS_SYNC on the mapping of {}, or fsync on the file", name(path))
            }
            Self::FileSystemFails => {
                "the file system fails before the program runs, so test it alone, with `pmbench crash fs`".into()
            }
            Self::FileSystemLoses { .. } => {
                "the program has synced that change, so look at the file system and its mount \
                 options, with `pmbench crash fs`".into()
            }
        }
    }

    /// The calls that it is about.
    fn calls(&self) -> Vec<&Call> {
        match self {
            Self::Sync { after, before } => [after].into_iter().chain(before).collect(),
            Self::OneStep { kept, missing } => kept.iter().chain([missing]).collect(),
            Self::SyncMapping { .. } | Self::FileSystemFails => Vec::new(),
            Self::FileSystemLoses { call } => vec![call],
        }
    }
}

impl Story {
    pub(crate) fn fix(&self) -> Option<String> {
        let parts = Vec::from_iter(self.advice.iter().map(Advice::words));
        (!parts.is_empty()).then(|| parts.join("; and "))
    }

    /// A line for each call that matters, and one for the kernel's part in it.
    pub(crate) fn key_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for call in
            self.advice.iter().flat_map(Advice::calls).filter(|it| it.fate != Fate::Returned)
        {
            let line = format!("{}: {}", call.fate.words().to_lowercase(), call.text());
            if !lines.contains(&line) {
                lines.push(line);
            }
        }
        if self.write_back != WriteBack::Late && !self.calls.is_empty() {
            lines.push(format!("seen when the kernel writes back {}", self.write_back.words()));
        }
        lines
    }

    /// All its calls, with the crash among them.
    pub(crate) fn timeline(&self) -> Vec<String> {
        let line = |call: &Call| format!("{:12}  {}", call.fate.words(), call.text());
        let (not_made, made): (Vec<_>, Vec<_>) =
            self.calls.iter().partition(|it| it.fate == Fate::NotMade);
        let earlier = format!("{:12}  {}", "", count(self.earlier_calls, "earlier call"));
        let mut lines = Vec::from_iter((self.earlier_calls > 0).then_some(earlier));
        lines.extend(made.into_iter().map(line));
        lines.push("-- the power fails --".into());
        lines.extend(not_made.into_iter().map(line));
        lines
    }
}
