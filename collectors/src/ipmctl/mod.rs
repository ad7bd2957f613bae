//! The counters on Optane modules, through Intel's `ipmctl`.

mod parse;

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
pub(crate) use parse::COUNTERS;
use parse::Modules;
use pmbench_host::process::{Capture, Output, Unfinished};
use pmbench_schema::CounterRow;
use pmbench_schema::formulas::amplification;
use pmbench_schema::units::{MIB, format_duration, format_size};

use crate::{Count, Probe};

const MAX_OUTPUT_BYTES: u64 = MIB;
const UNIT_BYTES: f64 = 64.0;
/// A simulator owns up by printing this to standard error.
pub(crate) const SIMULATED: &str = "simulated by pmbench";

pub struct Ipmctl {
    command: Vec<String>,
    timeout: Duration,
    simulated: bool,
    before: Result<Modules, String>,
}

impl Ipmctl {
    pub const NAME: &str = "ipmctl";

    /// `program` is what stands before `show`. It is called once, as a check.
    pub fn open(program: &[String], xml: bool, timeout: Duration) -> Result<Self> {
        let show =
            if xml { "show -o nvmxml -dimm -performance" } else { "show -dimm -performance" };
        let command = program.iter().cloned().chain(show.split(' ').map(String::from)).collect();
        let mut this = Self { command, timeout, simulated: false, before: Err(String::new()) };
        this.read()?;
        Ok(this)
    }

    pub fn is_simulated(&self) -> bool {
        self.simulated
    }

    fn read(&mut self) -> Result<Modules> {
        let output = run(&self.command, self.timeout)?;
        self.simulated |= output.stderr.contains(SIMULATED);
        let said = String::from_iter(
            format!("{} {}", output.stdout, output.stderr)
                .trim()
                .trim_end_matches('.')
                .chars()
                .take(200),
        );
        let remedy = "ipmctl needs root and Optane modules";
        ensure!(output.status.success(), "ipmctl failed ({}): {said}; {remedy}", output.status);
        parse::parse(&output.stdout)
            .map_err(|error| anyhow!("cannot understand ipmctl: {error:#}; {remedy}"))
    }
}

impl Probe for Ipmctl {
    fn is_slow(&self) -> bool {
        true
    }

    fn start(&mut self) {
        self.before = self.read().map_err(|error| format!("{error:#}"));
    }

    fn stop(&mut self) -> Vec<Count> {
        let grown = self.before.clone().and_then(|before| {
            growth(&before, &self.read().map_err(|error| format!("{error:#}"))?)
        });
        let total = grown.clone().map(|modules| {
            std::array::from_fn(|counter| modules.iter().map(|(_, bytes)| bytes[counter]).sum())
        });
        let modules = grown.into_iter().flatten().map(|(id, bytes)| (id, Ok(bytes)));
        let simulated = self.simulated;
        let of_part = |(part, bytes): (String, _)| {
            counts(&bytes).map(|count| Count { part: part.clone(), simulated, ..count })
        };
        [(String::new(), total)].into_iter().chain(modules).flat_map(of_part).collect()
    }
}

type Bytes = [f64; COUNTERS.len()];

fn growth(before: &Modules, after: &Modules) -> Result<Vec<(String, Bytes)>, String> {
    if !before.keys().eq(after.keys()) {
        return Err("ipmctl listed other modules after the run than before; run again".into());
    }
    let module = |((id, before), after): ((&String, &[u128; 4]), &[u128; 4])| {
        if before.iter().zip(after).any(|(before, after)| after < before) {
            return Err(format!("module {id} counted backwards; run again"));
        }
        Ok((id.clone(), std::array::from_fn(|at| (after[at] - before[at]) as f64 * UNIT_BYTES)))
    };
    before.iter().zip(after.values()).map(module).collect()
}

fn counts(bytes: &Result<Bytes, String>) -> [Count; 6] {
    let name = |name: &str| format!("{}/{name}", Ipmctl::NAME);
    let plain =
        |at: usize| Count::new(name(COUNTERS[at].1), bytes.clone().map(|bytes| bytes[at]), "B");
    let ratio = |title, media: usize, requests: usize| {
        let value =
            bytes.as_ref().ok().and_then(|bytes| amplification(bytes[media], bytes[requests]));
        let value = value.ok_or_else(|| {
            bytes.clone().err().unwrap_or("there were no requests of this kind".into())
        });
        Count::new(name(title), value, CounterRow::RATIO)
    };
    [
        plain(0),
        plain(1),
        plain(2),
        plain(3),
        ratio("read_amplification", 0, 2),
        ratio("write_amplification", 1, 3),
    ]
}

fn run(words: &[String], limit: Duration) -> Result<Output> {
    let (program, arguments) = words.split_first().context("the command is empty")?;
    let capture = Capture::within(limit).at_most(MAX_OUTPUT_BYTES);
    capture.run(Command::new(program).args(arguments)).map_err(|error| match error.downcast_ref() {
        Some(Unfinished::TimedOut(_)) => {
            anyhow!("{program} did not end within {}; raise `timeout`", format_duration(limit))
        }
        Some(Unfinished::PrintedOver(bytes)) => {
            anyhow!("{program} printed over {}", format_size(*bytes))
        }
        None => anyhow!("cannot run {program}: {error}; install it, or set `command`"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Table 3.2, last row: 16 threads write 1 GiB with stores and flushes.
    #[test]
    fn amplification_is_media_over_requests() {
        let modules = |counts: [u128; 4]| {
            Modules::from([("0x0001".into(), counts.map(|count| count + (1 << 100)))])
        };
        let (before, after) =
            (modules([0; 4]), modules([32_000_000, 21_000_000, 9_200_000, 17_000_000]));
        let bytes = growth(&before, &after).unwrap()[0].1;
        let values = counts(&Ok(bytes)).map(|count| count.value.unwrap());
        assert_eq!([values[3], values[4], values[5]], [17e6 * 64.0, 32e6 / 9.2e6, 21e6 / 17e6]);
        assert!(growth(&after, &before).unwrap_err().contains("backwards"));
        assert!(growth(&before, &Modules::new()).is_err());
    }
}
