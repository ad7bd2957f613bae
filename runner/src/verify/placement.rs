//! Whether jobs and data are where `local` and `remote` say.

use std::time::Duration;

use anyhow::{Result, anyhow};
use pmbench_schema::units::MIB;

use super::known_runs::{KnownRun, KnownRunContext, Opened, Seen};
use super::observer::Observer;
use crate::engine::EngineKind;
use crate::load::{Load, Numa};
use crate::placement::{self, DataLocation, Placement};
use crate::target::{self, Facts, Need};

const CHASE_TIME: Duration = Duration::from_millis(600);
/// Four times the last-level cache, within these sizes, reaches the memory.
const CHASE_BYTES: (u64, u64) = (64 * MIB, 256 * MIB);

impl KnownRunContext<'_> {
    pub(super) fn placement(&mut self, opened: &Opened) -> Result<String> {
        let (topology, Facts { home, is_pm, emulated, .. }) = (&self.host.topology, &opened.facts);
        let is_memory = matches!(home, DataLocation::Memory(_));
        // On a disk, a chase would stay in the page cache, so it shows only where the jobs run.
        let reaches_target = is_memory || *is_pm;
        let cache_bytes = topology.cache_bytes(1).unwrap_or(0);
        let size = if reaches_target {
            (4 * cache_bytes).clamp(CHASE_BYTES.0, CHASE_BYTES.1)
        } else {
            MIB
        };
        let mut load = Load { size, runtime: CHASE_TIME, ..Load::DEFAULT };
        while load.size > MIB && !self.has_room(opened, &load) {
            load.size /= 2;
        }
        let (mut findings, mut latencies) = (Vec::new(), Vec::new());
        for numa in [Numa::Local, Numa::Remote] {
            let Ok(placement) = placement::resolve(numa, *home, topology) else { continue };
            let engine = EngineKind::Chase { isa: None };
            let run = KnownRun {
                load,
                engine,
                placement: placement.clone(),
                operations: None,
                is_accounted: false,
            };
            let Seen { measurement, observer, .. } = self.measure(opened, run)?;
            let mut finding =
                hold_against_observer(&placement, &observer, is_memory).map_err(|error| {
                    anyhow!("under `{numa}`, {error}; look for a cpuset, or a daemon such as numad")
                })?;
            if let Some(ns) =
                measurement.latency.and_then(|it| it.mean_ns).filter(|_| reaches_target)
            {
                finding += &format!(", at {ns:.0} ns a load");
                latencies.push(ns);
            }
            findings.push(format!("`{numa}` {finding}"));
        }
        let findings = findings.join("; ");
        // A guest's nodes need not be its host's.
        let has_real_distances = !emulated && !self.host.machine.guest;
        if has_real_distances && matches!(latencies[..], [local, remote] if remote < 0.9 * local) {
            return Err(anyhow!(
                "{findings}; so local and remote seem swapped, and the target needs the other \
                 `node`"
            ));
        }
        Ok(findings)
    }

    fn has_room(&self, opened: &Opened, load: &Load) -> bool {
        let fits_node = match opened.facts.home {
            DataLocation::Memory(Some(node)) => {
                target::ensure_memory_on_node(2 * load.size, node, self.host).is_ok()
            }
            _ => true,
        };
        fits_node && opened.target.admits(Need::Pattern(&Load { numjobs: 2, ..*load })).is_ok()
    }
}

fn hold_against_observer(
    placement: &Placement,
    observer: &Observer,
    is_memory: bool,
) -> Result<String, String> {
    let node = placement.cpu_node.unwrap_or_default();
    if observer.cpus.is_empty() {
        return Err("no job was seen running".into());
    }
    if let Some(stray) = observer.cpus.iter().find(|cpu| !placement.cpus.contains(cpu)) {
        return Err(format!("a job ran on CPU {stray}, which is not on node {node}"));
    }
    let mut finding = format!("runs on node {node}");
    let all_bytes: u64 = observer.bytes_by_node.values().sum();
    if let Some(data_node) = placement.data_node.filter(|_| is_memory && all_bytes > 0) {
        let share = observer
            .bytes_by_node
            .get(&data_node)
            .map_or(0.0, |&bytes| bytes as f64 / all_bytes as f64);
        if share < 0.95 {
            return Err(format!("only {:.0}% of the data is on node {data_node}", 100.0 * share));
        }
        finding += &format!(" with its data on node {data_node}");
    }
    Ok(finding)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_or_data_on_another_node_fails_the_placement() {
        let placement = Placement {
            cpu_node: Some(1),
            data_node: Some(2),
            cpus: vec![2, 3],
            ..Placement::default()
        };
        let holds = |cpus: &[usize], bytes_elsewhere| {
            let mut observer = Observer::default();
            observer.cpus.extend(cpus);
            observer.bytes_by_node.extend([(2, 1000), (0, bytes_elsewhere)]);
            hold_against_observer(&placement, &observer, true).is_ok()
        };
        assert!(holds(&[3], 1) && !holds(&[3, 0], 1) && !holds(&[3], 500) && !holds(&[], 1));
    }
}
