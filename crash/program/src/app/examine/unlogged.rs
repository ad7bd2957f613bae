//! Finds the stores that a transaction has not logged. No flush can mend a finding at such a store,
//! so its advice must differ.

use anyhow::Result;
use pmbench_native::Tracer;
use pmbench_report::{Location, Rule};
use pmbench_rules::run::Checker;

use crate::app::trace::Trace;
use crate::places::Places;

pub(super) fn unlogged_stores(trace: &Trace, tracer: &Tracer) -> Result<Vec<Location>> {
    let mut checker = Checker::default();
    let mut reader = trace.reader()?;
    while let Some(record) = reader.read()? {
        checker.step(&record, tracer.code().owner(record.stack));
    }
    let (breaches, _) = checker.finish(false);
    let unlogged = breaches.iter().filter(|breach| breach.rule == Rule::UnloggedStore);
    Ok(unlogged.map(|breach| Places(tracer).location(breach.place.stack)).collect())
}
