//! The samples of one window, counted by thread and by address.

use std::rc::Rc;

use pmbench_schema::text::count;
use rustc_hash::FxHashMap;

use crate::files::CodeFile;

/// What a [`Recording`](crate::Recording) has seen. Its size follows the code that ran, not the time.
#[derive(Default)]
pub struct Tally {
    pub(crate) threads: FxHashMap<Thread, u64>,
    pub(crate) places: FxHashMap<Place, u64>,
    /// Samples, or news of threads and mappings.
    pub(crate) lost_records: u64,
    pub(crate) throttles: u64,
}

/// For whom a CPU worked.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) enum Thread {
    User {
        name: Rc<str>,
        process: Rc<str>,
    },
    Kernel(Rc<str>),
    /// With an address in the function that the workqueue has called.
    WorkItem(u64),
    /// It runs on top of any thread, and on idle CPUs.
    SoftInterrupt,
    Unknown,
}

/// Which code a CPU ran.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) enum Place {
    Kernel(u64),
    File {
        file: Rc<CodeFile>,
        offset: u64,
    },
    /// The code was made at run time, or the mappings of its process may not be read.
    NoFile {
        process: Rc<str>,
    },
    Unknown,
}

impl Tally {
    pub(crate) fn add(&mut self, thread: Thread, place: Place) {
        *self.threads.entry(thread).or_default() += 1;
        *self.places.entry(place).or_default() += 1;
    }

    pub(crate) fn gaps(&self) -> Vec<String> {
        let mut gaps = Vec::new();
        if self.lost_records > 0 {
            gaps.push(format!(
                "the profile has lost {} to a full buffer, so it may lack time and names; \
                 lower `sweep.interval`",
                count(self.lost_records as usize, "record")
            ));
        }
        if self.throttles > 0 {
            gaps.push(format!(
                "the kernel throttled the profile's timer {}, so the profile lacks time; \
                 raise `sysctl kernel.perf_event_max_sample_rate`",
                count(self.throttles as usize, "time")
            ));
        }
        gaps
    }
}
