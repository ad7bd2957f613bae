//! What fio's report says of a run.

use pmbench_fio::Output;
use pmbench_schema::Warning;

use crate::measure::{Measurement, Moved, Sampled};

/// If fio counted bytes for less of the window, the rest distorts the costs.
const MIN_FIO_SHARE: f64 = 0.95;

/// The report of a fio that a user's command has run.
pub(crate) struct Reported(Output);

impl Reported {
    /// `None` unless `text` has a report that counts some work.
    pub(crate) fn find(text: &[u8]) -> Option<Self> {
        Output::find(text).filter(|output| output.bytes() > 0).map(Self)
    }

    /// The window of `sampled` is the command's whole life.
    pub(crate) fn into_measurement(self, sampled: Sampled) -> Measurement {
        let Self(output) = self;
        let is_partial = output.seconds() < MIN_FIO_SHARE * sampled.window.seconds;
        let moved = moved(&output, false);
        let doubts = Vec::from_iter(is_partial.then_some(Warning::IncludesSetup));
        Measurement { doubts, ..Measurement::new(sampled, Some(moved), output.latency()) }
    }
}

/// fio does not say what it did in a ramp.
pub(super) fn moved(output: &Output, has_ramp: bool) -> Moved {
    let (read_bytes, write_bytes) = output.bytes_by_direction().unzip();
    let (bytes, operations) = (Some(output.bytes()), Some(output.operations()));
    Moved {
        source: "fio",
        bytes,
        read_bytes,
        write_bytes,
        operations,
        bytes_with_ramp: bytes.filter(|_| !has_ramp),
        operations_with_ramp: operations.filter(|_| !has_ramp),
        written_with_ramp: write_bytes.filter(|_| !has_ramp),
    }
}
