//! Whether pmbench, the kernel and the hardware count the same bytes.

use anyhow::{Result, anyhow};
use pmbench_collectors::Count;
use pmbench_schema::units::{MIB, format_size, format_size_roughly};

use super::known_runs::{KnownRun, KnownRunContext, Opened};
use crate::accounting::Accounting;
use crate::config::Backing;
use crate::engine::EngineKind;
use crate::load::{Load, Numa, Rw};
use crate::placement;

const WRITES: Load = Load {
    rw: Rw::Write,
    rwmixread: 0,
    bs: 256 << 10,
    size: 16 * MIB,
    fdatasync: 16,
    ..Load::DEFAULT
};
/// Over the data, after the one that lays it out.
const PASSES: u64 = 4;

impl KnownRunContext<'_> {
    pub(super) fn bytes(&mut self, opened: &Opened) -> Result<String> {
        let has_files =
            opened.facts.fs.is_some() || matches!(opened.settings.backing, Backing::Directory(_));
        let placement = placement::resolve(Numa::Any, opened.facts.home, &self.host.topology)?;
        let has_sampled_bytes = Accounting::source().is_ok_and(|source| source != "timer");
        let run = KnownRun {
            load: WRITES,
            engine: if has_files { EngineKind::Psync } else { EngineKind::NON_TEMPORAL },
            placement,
            operations: Some(PASSES * WRITES.blocks()),
            is_accounted: !has_files && has_sampled_bytes,
        };
        let seen = self.measure(opened, run)?;
        let asked = PASSES * WRITES.size;
        let mut findings = Vec::new();
        let mut hold = |witness: &str, counted: f64, least: f64, most: f64| {
            let finding = format!("{witness} {}", format_size_roughly(counted.max(0.0) as u64));
            if !(least..=most).contains(&(counted / asked as f64)) {
                return Err(anyhow!(
                    "{} were written, but {finding}; please report this",
                    format_size(asked)
                ));
            }
            findings.push(finding);
            Ok(())
        };
        let own = seen.measurement.moved.and_then(|moved| moved.write_bytes).unwrap_or(0);
        hold("pmbench counts", own as f64, 1.0, 1.0)?;
        if let Some([before, after]) = seen.io.filter(|_| has_files) {
            let without_layout = |bytes: u64| bytes as f64 - WRITES.size as f64;
            hold(
                "the kernel's system calls have",
                without_layout(after.wchar - before.wchar),
                0.99,
                1.01,
            )?;
            // FUSE and ZFS book nothing on the writer, and journals add to it.
            let to_storage = after.write_bytes - before.write_bytes;
            if seen.has_page_cache && to_storage > 0 {
                hold("the storage gets", without_layout(to_storage), 0.95, f64::INFINITY)?;
            }
        }
        let total = |name: &str| {
            let is_total =
                |count: &&Count| count.name == name && count.part.is_empty() && !count.simulated;
            seen.measurement
                .sampled
                .slow_counts
                .iter()
                .find(is_total)
                .map(|count| count.value.clone())
        };
        if let Some(requests) = total("ipmctl/write_requests").filter(|_| opened.facts.is_pm) {
            hold("ipmctl counts", requests.map_err(anyhow::Error::msg)?, 0.9, 1.5)?;
        }
        if let Some(Ok(sampled)) = total("account/written") {
            hold("the CPU's samples give", sampled, 0.6, 1.5)?;
        }
        Ok(format!("{} were written: {}", format_size(asked), findings.join(", ")))
    }
}
