//! Finds where the CPU time of the whole system goes, by thread and by function. The samples carry
//! kernel stacks, which name work items and show soft interrupts on idle CPUs.
//!
//! # Invariants
//!
//! - While a window is open, a [`Recording`] only counts the samples of perf's `cpu-clock` by
//!   address. The [`Profiler`] reads symbols and names the addresses afterwards, so that this work
//!   is never in a measured cost.
//! - Every counted sample is in one row for threads and one row for functions, so both add up to
//!   the same time.

mod files;
mod kernel;
mod processes;
mod recording;
mod rows;
mod tally;
#[cfg(test)]
mod tests;
mod thread_names;

use anyhow::Result;
use pmbench_schema::{ProfileKind, ProfileRow};

use files::Files;
use kernel::Kernel;
pub use recording::Recording;
use rows::Rows;
pub use tally::Tally;
use tally::{Place, Thread};

/// 382 samples a second. The period is the golden ratio of a millisecond, squared, so the samples
/// keep step with no tick and with no timer of whole milliseconds.
pub const PERIOD_NS: u64 = 2_618_034;

/// The `object` of the kernel's own functions and threads.
const KERNEL: &str = "kernel";
const UNKNOWN: &str = "[unknown]";

/// Keeps the symbols from one run to the next.
pub struct Profiler {
    kernel: Kernel,
    files: Files,
}

pub struct Profile {
    /// The threads and then the functions, each with the most time first. Their `run` is 0.
    pub rows: Vec<ProfileRow>,
    /// The time that the rows of each kind add up to.
    pub cpu_seconds: f64,
    /// What is missing, each with its cause and its remedy.
    pub gaps: Vec<String>,
}

impl Profiler {
    /// Fails, with the remedy, if this user may not sample the whole system.
    pub fn open() -> Result<Self> {
        recording::check_permission()?;
        Ok(Self { kernel: Kernel::read("/proc".as_ref()), files: Files::default() })
    }

    /// Why the kernel's functions will have no names, and the remedy.
    pub fn kernel_problem(&self) -> Option<&'static str> {
        self.kernel.problem()
    }

    /// It reads the threads and mappings of all processes, so call it well before the window.
    pub fn start(&self) -> Result<Recording> {
        Recording::start(self.kernel.landmarks())
    }

    /// It reads the programs and libraries that were sampled, so call it after the window, and
    /// before those are deleted.
    pub fn name(&mut self, tally: &Tally) -> Profile {
        self.kernel.refresh();
        self.files.tidy();
        let mut threads = Rows::new(ProfileKind::Thread);
        for (thread, &samples) in &tally.threads {
            let (name, object) = self.name_thread(thread);
            threads.add(&name, object, samples);
        }
        let mut functions = Rows::new(ProfileKind::Function);
        for (place, &samples) in &tally.places {
            let (name, object) = self.name_function(place);
            functions.add(&name, &object, samples);
        }
        Profile {
            rows: [threads.finish(), functions.finish()].concat(),
            cpu_seconds: rows::seconds(tally.threads.values().sum()),
            gaps: tally.gaps(),
        }
    }

    /// The name and the object.
    fn name_thread<'a>(&self, thread: &'a Thread) -> (String, &'a str) {
        match thread {
            Thread::User { name, process } => (name.to_string(), process),
            Thread::Kernel(name) => (name.to_string(), KERNEL),
            Thread::SoftInterrupt => ("softirq".into(), KERNEL),
            &Thread::WorkItem(address) => {
                let function = self.kernel.function_at(address).map(|(function, _)| function);
                (thread_names::of_work_item(function.as_deref()), KERNEL)
            }
            Thread::Unknown => (UNKNOWN.into(), ""),
        }
    }

    /// The name and the object. Code without a name goes by its object, in brackets.
    fn name_function(&mut self, place: &Place) -> (String, String) {
        let unnamed = |object: &str| (format!("[{object}]"), object.to_owned());
        match place {
            &Place::Kernel(address) => {
                self.kernel.function_at(address).unwrap_or_else(|| unnamed(KERNEL))
            }
            Place::File { file, offset } => match self.files.function_at(file, *offset) {
                Some(function) => (function, file.name()),
                None => unnamed(&file.name()),
            },
            Place::NoFile { process } => unnamed(process),
            Place::Unknown => (UNKNOWN.into(), String::new()),
        }
    }
}
