//! What fio's report says of a run.

use pmbench_fio::{Output, Reports};
use pmbench_schema::Warning;

use crate::measure::{Measurement, Moved, Sampled};

/// If fio counted its work for less of the window, the rest distorts the costs.
const MIN_FIO_SHARE: f64 = 0.95;

/// The reports of each fio that a user's command has run.
pub(crate) struct Reported {
    output: Output,
    unreadable: usize,
}

impl Reported {
    /// `None` unless `text` has a report that counts some work.
    pub(crate) fn find(text: &[u8]) -> Option<Self> {
        let Reports { runs, unreadable, .. } = Reports::find(text);
        let mut runs = runs.into_iter();
        let mut output = runs.next()?;
        runs.for_each(|later| output.append(later));
        let has_work = output.bytes().is_some() || output.operations().is_some();
        has_work.then_some(Self { output, unreadable })
    }

    /// The window of `sampled` is the command's whole life.
    pub(crate) fn into_measurement(self, sampled: Sampled) -> Measurement {
        let Self { output, unreadable } = self;
        let is_partial = output.seconds() < MIN_FIO_SHARE * sampled.window.seconds;
        let mut measurement = Measurement::new(sampled, Some(moved(&output)), output.latency());
        if is_partial || unreadable > 0 {
            measurement.doubts.push(Warning::IncludesSetup);
        }
        if unreadable > 0 {
            measurement.note = format!(
                "{unreadable} of fio's reports could not be read, so their work is missing"
            );
        }
        measurement
    }
}

pub(super) fn moved(output: &Output) -> Moved {
    let (read_bytes, write_bytes) = output.bytes_by_direction().unzip();
    let (bytes, operations) = (output.bytes(), output.operations());
    // fio does not say what it did in a ramp.
    let with_ramp = |count: Option<u64>| count.filter(|_| !output.has_ramp());
    Moved {
        source: "fio",
        bytes,
        read_bytes,
        write_bytes,
        operations,
        bytes_with_ramp: with_ramp(bytes),
        operations_with_ramp: with_ramp(operations),
        written_with_ramp: with_ramp(write_bytes),
    }
}
