//! Traces a test of a file system, and checks its crash images.

use std::path::Path;

use anyhow::{Context, Result};
use pmbench_agent::{Boundary, Request, Tree};
use pmbench_crash_guest::{Examiner, Field, GuestPool, Traced};
use pmbench_model::Image;
use pmbench_report::TestResult;
use pmbench_schema::replace_file;
use pmbench_tester::Checked;
use rayon::ThreadPool;

use crate::Show;
use crate::promise::{self, Comparison};
use crate::recoverer::Recoverer;
use crate::suite::Test;

pub(crate) struct Checker<'a> {
    pub(crate) lab: &'a GuestPool<'a>,
    /// Each thread of it works with one guest at a time.
    pub(crate) pool: ThreadPool,
    /// The empty file system, from which every test starts.
    pub(crate) empty: Image,
    show: Show<'a>,
}

impl<'a> Checker<'a> {
    pub(crate) fn new(lab: &'a GuestPool<'a>, jobs: usize, show: Show<'a>) -> Result<Self> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(jobs).build()?;
        let (empty, _) = pool.join(|| lab.format(), || lab.kallsyms());
        Ok(Self { lab, pool, empty: empty?, show })
    }

    pub(crate) fn unkept_fields(&self) -> Result<&[Field]> {
        self.lab.unkept_fields(&self.empty)
    }

    pub(crate) fn recoverer(&self, test: &Test) -> Result<Recoverer<'_>> {
        let compares_times = test.compares_times || self.lab.config.compares_times;
        let comparison = Comparison { compares_times, unkept: self.unkept_fields()? };
        Ok(Recoverer { lab: self.lab, comparison, show: self.show })
    }

    pub(crate) fn trace(&self, test: &Test) -> Result<Traced> {
        log::info!("tracing the test {}", test.name);
        let traced = self.lab.tracer().trace(&Request::Trace(test.body.clone()), &self.empty);
        traced.with_context(|| format!("cannot trace {}", test.name))
    }

    /// The trace goes to `trace_path`.
    pub(crate) fn check(&self, test: &Test, trace_path: &Path) -> Result<Checked<Tree>> {
        let traced = self.pool.install(|| self.trace(test))?;
        let boundaries = match boundaries(test, &traced) {
            Ok(boundaries) => boundaries,
            Err(result) => return Ok(Checked::from(*result)),
        };
        let trace = traced.named(self.lab, &self.empty)?;
        replace_file(trace_path, &trace)?;

        log::info!("checking the crash images of the test {}", test.name);
        let (config, subject) = (self.lab.config, self.recoverer(test)?);
        let promises = promise::operations(boundaries, config.fs.needs_sync, subject.comparison);
        let examiner = Examiner {
            lab: self.lab,
            pool: &self.pool,
            options: config.options,
            crashes: config.crashes,
            recovery: Request::TraceRecovery,
            explain: &|_, _| Ok(()),
        };
        let checked = examiner.examine(&test.name, (&traced, &trace), &subject, &promises);
        checked.with_context(|| format!("cannot check {}", test.name))
    }
}

/// The error is the result of a test that was skipped, or has failed.
pub(crate) fn boundaries<'t>(
    test: &Test,
    traced: &'t Traced,
) -> Result<&'t [Boundary], Box<TestResult>> {
    let failed = |reason: &str| TestResult::failed(&test.name, reason.into(), traced.log.clone());
    let reply = traced.reply.as_ref().map_err(|how| failed(how))?;
    let result = match &reply.error {
        Some(error) if reply.is_unsupported => TestResult::skipped(&test.name, error.clone()),
        Some(error) => failed(error),
        None if reply.boundaries.len() < 2 => {
            failed("it reached no `checkpoint`, so it has no operation")
        }
        None => return Ok(&reply.boundaries),
    };
    Err(result.into())
}
