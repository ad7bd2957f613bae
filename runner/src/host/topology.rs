//! NUMA nodes and caches, as far as this process may use them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result};
use pmbench_host::Cpus;
use pmbench_schema::text::parse_list;
use pmbench_schema::units::parse_size;

use super::{entries, file_name, read};

#[derive(Clone, Debug)]
pub(crate) struct Topology {
    pub(crate) nodes: BTreeMap<u32, Node>,
    /// The size of each last-level cache.
    caches: Vec<u64>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Node {
    pub(crate) cpus: Vec<usize>,
    pub(crate) has_memory: bool,
    pub(crate) distances: BTreeMap<u32, u32>,
}

impl Topology {
    pub(super) fn detect(sysfs: &Path) -> Self {
        let cpus = Cpus::of_thread(0).map(|cpus| cpus.numbers().to_vec()).unwrap_or_default();
        let status = read("/proc/self/status").unwrap_or_default();
        let memory_nodes = status.lines().find_map(|line| line.strip_prefix("Mems_allowed_list:"));
        Self::read(sysfs, &cpus, memory_nodes.map(parse_list).as_deref())
    }

    pub(crate) fn read(
        sysfs: &Path,
        allowed_cpus: &[usize],
        allowed_memory: Option<&[usize]>,
    ) -> Self {
        let root = sysfs.join("devices/system/node");
        let list = |path| parse_list(&read(path).unwrap_or_default());
        let folders = entries(&root);
        let ids: BTreeSet<u32> = folders
            .iter()
            .filter_map(|path| file_name(path).strip_prefix("node")?.parse().ok())
            .collect();
        let with_memory = list(root.join("has_memory"));

        let node = |&id: &u32| {
            let folder = root.join(format!("node{id}"));
            let mut cpus = list(folder.join("cpulist"));
            cpus.retain(|cpu| allowed_cpus.contains(cpu));
            let has = |nodes: &[usize]| nodes.contains(&(id as usize));
            // One number for each node that exists, so gaps in the ids are closed.
            let distances = read(folder.join("distance")).unwrap_or_default();
            let distances = distances.split_whitespace().filter_map(|word| word.parse().ok());
            let distances = ids.iter().copied().zip(distances).collect();
            (
                id,
                Node {
                    cpus,
                    has_memory: has(&with_memory) && allowed_memory.is_none_or(has),
                    distances,
                },
            )
        };
        let mut nodes: BTreeMap<_, _> = ids.iter().map(node).collect();
        if nodes.is_empty() {
            // A kernel without NUMA support has one node and does not list it.
            nodes.insert(
                0,
                Node { cpus: allowed_cpus.to_vec(), has_memory: true, ..Default::default() },
            );
        }
        Self { nodes, caches: last_level_caches(sysfs, allowed_cpus) }
    }

    pub(crate) fn node(&self, id: u32) -> Result<&Node> {
        self.nodes.get(&id).with_context(|| {
            let ids: Vec<_> = self.nodes.keys().map(u32::to_string).collect();
            format!("this machine has no NUMA node {id}; choose from {}", ids.join(", "))
        })
    }

    /// The most cache that so many jobs can fill, at one last-level cache each.
    pub(crate) fn cache_bytes(&self, jobs: u32) -> Option<u64> {
        Some(self.caches.iter().take(jobs as usize).sum()).filter(|&bytes| bytes > 0)
    }
}

fn last_level_caches(sysfs: &Path, cpus: &[usize]) -> Vec<u64> {
    let describe = |index: &Path| {
        let level: u32 = read(index.join("level"))?.parse().ok()?;
        Some((
            level,
            parse_size(&read(index.join("size"))?).ok()?,
            read(index.join("shared_cpu_list"))?,
        ))
    };
    let last = |cpu| {
        let indices = entries(sysfs.join(format!("devices/system/cpu/cpu{cpu}/cache")));
        indices.iter().filter_map(|index| describe(index)).max()
    };
    let distinct: BTreeSet<_> = cpus.iter().filter_map(last).collect();
    distinct.into_iter().rev().map(|(_, bytes, _)| bytes).collect()
}
