//! The machine that a source was measured on.

use pmbench_schema::units::{GIB, format_size_roughly};

use super::Source;

impl Source {
    /// Each fact with its name. fio's output has none.
    pub(crate) fn machine(&self) -> Vec<(&'static str, String)> {
        if self.folder.is_none() {
            return Vec::new();
        }
        let machine = &self.results.manifest.machine;
        let known = |fact: Option<String>| fact.unwrap_or_else(|| "unknown".into());
        let usable = machine.numa_nodes.values().map(|cpus| cpus.len().to_string());
        vec![
            ("Host", machine.host.clone()),
            ("CPU", machine.cpu.clone()),
            ("CPUs", machine.cpus.to_string()),
            ("Usable CPUs by node", usable.collect::<Vec<_>>().join(" + ")),
            ("Last-level cache", known(machine.cache_bytes.map(format_size_roughly))),
            // It changes by some pages from boot to boot.
            ("Memory", format!("{:.0} GiB", machine.memory_bytes as f64 / GIB as f64)),
            ("Kernel", machine.kernel.clone()),
            ("Governor", known(machine.governor.clone())),
            ("Clock source", known(machine.clocksource.clone())),
            ("Virtual machine", if machine.guest { "yes" } else { "no" }.into()),
        ]
    }

    /// A warning, unless the two are known to be from one machine in one state,
    /// or both are fio's, whose user knows best.
    pub(crate) fn differs_in_machine(&self, other: &Self) -> Option<String> {
        let (ours, theirs, labels) =
            (self.machine(), other.machine(), format!("{} and {}", self.label, other.label));
        if ours.is_empty() != theirs.is_empty() {
            return Some(format!(
                "the machines of {labels} may differ: fio's output does not name its own"
            ));
        }
        let differing = ours.iter().zip(&theirs).filter(|(ours, theirs)| ours != theirs);
        let facts = Vec::from_iter(
            differing.map(|((name, ours), (_, theirs))| format!("{name}: {ours} and {theirs}")),
        );
        (!facts.is_empty()).then(|| {
            format!("the machines of {labels} differ, which may explain any difference in the results ({})", facts.join("; "))
        })
    }
}
