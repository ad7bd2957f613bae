//! What an accountant tells. Field names are those of the JSON lines.

use serde::Serialize;

use crate::Source;

/// The use of PM over some time, the heaviest first.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Of its end, in seconds since the start.
    pub time: f64,
    pub seconds: f64,
    pub source: Source,
    #[serde(flatten)]
    pub gaps: Gaps,
    pub devices: Vec<Row>,
    pub processes: Vec<Row>,
    pub threads: Vec<Row>,
}

/// What the counts lack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Gaps {
    /// Dropped by the kernel or the CPU.
    pub lost_samples: u64,
    /// Times that the kernel paused sampling for being too frequent.
    pub throttles: u64,
    /// Of processes whose mappings or code could not be read.
    pub unreadable_samples: u64,
    /// Hardware samples on PM whose instruction has no fixed size, like `rep movsb`.
    pub unsized_samples: u64,
}

/// One device, as used by a thread, a process or all.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Row {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tid: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub device: String,
    /// CPU time in stores, flushes and fences.
    pub write_seconds: f64,
    pub read_seconds: f64,
    /// All CPU time of the thread or process; `None` for a device.
    pub cpu_seconds: Option<f64>,
    /// The share of it on this device.
    pub share: Option<f64>,
    /// The part of it that it spent pinned.
    pub pinned_seconds: Option<f64>,
    /// `None` without hardware samples.
    pub written_bytes: Option<u64>,
    pub read_bytes: Option<u64>,
    /// Whether any of its threads was pinned in this time.
    pub pinned: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Change {
    #[serde(rename = "type")]
    pub what: NoticeKind,
    /// In seconds since the start.
    pub time: f64,
    pub pid: i32,
    pub tid: i32,
    pub name: String,
    /// The same as a sentence, with the reason.
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NoticeKind {
    /// A thread's first sample on a device.
    Seen,
    Pinned,
    Released,
    /// An accountant that was killed had left it pinned.
    Restored,
    /// Its affinity could not be changed.
    Refused,
}
