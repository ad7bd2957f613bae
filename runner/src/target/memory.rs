//! Targets without a device: plain memory, and none at all.

use anyhow::{Context, Result, bail, ensure};
use pmbench_host::{available_memory, available_on_node};
use pmbench_schema::units::format_size_roughly;

use super::{Facts, Leftovers, Need, Offer, Provided, Target};
use crate::host::{Host, NodeKind};
use crate::placement::DataLocation;
use crate::worker::Data;

pub(crate) const NO_CXL_NODE: &str = "this machine has no NUMA node of memory alone; if `daxctl list` shows \
    a CXL device, run `daxctl reconfigure-device --mode=system-ram` on it";

pub(super) struct Memory {
    as_optane: bool,
    node: Option<u32>,
    kind: NodeKind,
    is_rehearsal: bool,
}

impl Memory {
    pub(super) fn new(node: Option<u32>, as_optane: bool, host: &Host) -> Self {
        let listed = node.and_then(|node| host.topology.nodes.get(&node));
        let kind = listed.map_or(NodeKind::Socket, |node| node.kind);
        Self { as_optane, node, kind, is_rehearsal: host.is_rehearsal }
    }

    pub(super) fn cxl(node: Option<u32>, host: &Host) -> Result<Self> {
        let node = node.or_else(|| host.topology.cxl_node()).context(NO_CXL_NODE)?;
        let kind = host.topology.node(node)?.kind;
        ensure!(
            matches!(kind, NodeKind::Cxl | NodeKind::WithoutCpus),
            "NUMA node {node} is {}, and no CXL memory; remove `node`, or set `memory = \"dram\"`",
            kind.noun()
        );
        Ok(Self::new(Some(node), false, host))
    }
}

impl Target for Memory {
    fn facts(&self) -> Facts {
        let has_cpus = self.kind == NodeKind::Socket;
        let mut description = self.kind.noun().to_owned();
        if let Some(node) = self.node.filter(|_| !has_cpus) {
            description += &format!(" on node {node}");
        }
        if self.as_optane {
            description = format!("a model of Optane in {description}");
        }
        Facts {
            description,
            home: DataLocation::Memory(self.node),
            emulated: self.as_optane || (self.is_rehearsal && !has_cpus),
            is_pm: false,
            fs: None,
            offer: Offer::Nothing,
        }
    }

    fn admits(&self, need: Need) -> Result<()> {
        ensure_memory(need.memory_bytes())
    }

    fn provide(&self, need: Need, _: &mut Leftovers) -> Result<Provided> {
        self.admits(need)?;
        Ok(Data::Memory { as_optane: self.as_optane }.into())
    }
}

/// For the `null` engine, and for a workload that has its own place.
pub(super) struct Nothing {
    pub(super) offer: Offer,
    pub(super) node: Option<u32>,
}

impl Target for Nothing {
    fn facts(&self) -> Facts {
        Facts {
            description: "no storage".into(),
            home: DataLocation::Memory(self.node),
            emulated: false,
            is_pm: false,
            fs: None,
            offer: self.offer.clone(),
        }
    }

    fn provide(&self, _: Need, _: &mut Leftovers) -> Result<Provided> {
        Ok(Data::Nothing.into())
    }
}

/// Swapping would be measured as the target's speed, and the OOM killer is worse.
pub(crate) fn ensure_memory(bytes: u64) -> Result<()> {
    if let Some(available) = available_memory().filter(|&available| bytes > available) {
        bail!(
            "the jobs need {} of memory, and the limit is the {} available; lower `size`, `bs` or `numjobs`",
            format_size_roughly(bytes),
            format_size_roughly(available)
        );
    }
    Ok(())
}

/// Data that is bound to one node cannot use the memory of the others.
pub(crate) fn ensure_memory_on_node(bytes: u64, node: u32, host: &Host) -> Result<()> {
    if let Some(available) = available_on_node(&host.sysfs, node).filter(|&free| bytes > free) {
        bail!(
            "the jobs need {} of memory on NUMA node {node}, which has {} available; lower `size` or `numjobs`",
            format_size_roughly(bytes),
            format_size_roughly(available)
        );
    }
    Ok(())
}
