//! A target's `account`, `pin` and `pin_count`.

use anyhow::{Result, ensure};
use pmbench_accounting::{Accountant, Options, Scope};
use pmbench_host::Cpus;
use serde::Serialize;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) enum Accounting {
    Alone,
    PinTo(Cpus),
    /// To the first few of the jobs' CPUs.
    PinCount(usize),
}

impl Accounting {
    /// Where its samples come from, if this machine allows any.
    pub(crate) fn source() -> Result<&'static str> {
        Ok(Accountant::start(&Options::new(Scope::Children))?.source().name())
    }

    /// `placed` is empty where the jobs may run on any of our CPUs.
    pub(crate) fn cpus(&self, placed: &[usize]) -> Result<Option<Cpus>> {
        let usable =
            if placed.is_empty() { Cpus::of_thread(0)? } else { placed.iter().copied().collect() };
        Ok(match self {
            Self::Alone => None,
            Self::PinTo(cpus) => {
                ensure!(
                    cpus.is_within(&usable),
                    "`pin` is {cpus}, but the jobs run on CPUs {usable}; choose among those, or use `pin_count`"
                );
                Some(cpus.clone())
            }
            &Self::PinCount(count) => {
                ensure!(
                    count <= usable.numbers().len(),
                    "the jobs run on CPUs {usable} only; lower `pin_count`"
                );
                Some(usable.numbers()[..count].iter().copied().collect())
            }
        })
    }
}
