//! Turns `local`, `remote` or a node's number into CPUs and memory policies.

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::host::{NodeKind, Topology};
use crate::load::Numa;

/// Where a target's data is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DataLocation {
    /// On a device, whose node may be unknown.
    Device(Option<u32>),
    /// In memory, where pmbench puts it: on the given node, if there is one.
    Memory(Option<u32>),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Placement {
    pub(crate) cpu_node: Option<u32>,
    pub(crate) data_node: Option<u32>,
    /// Empty if the jobs are not pinned.
    pub(crate) cpus: Vec<usize>,
    pub(crate) bind_buffers: Option<u32>,
    pub(crate) bind_data: Option<u32>,
    /// The node of a workqueue.
    pub(crate) bind_workers: Option<u32>,
    /// The kernel would leave all jobs on one isolated CPU, so each must be given its own.
    pub(crate) spreads_jobs: bool,
}

/// The error says why the placement is impossible.
pub(crate) fn resolve(numa: Numa, home: DataLocation, topology: &Topology) -> Result<Placement> {
    let nodes = &topology.nodes;
    let only_node = nodes.keys().next().copied().filter(|_| nodes.len() == 1);
    let mut usable = nodes.iter().filter(|(_, node)| node.has_memory && !node.cpus.is_empty());
    let data_node = match home {
        DataLocation::Device(node) => node.or(only_node),
        DataLocation::Memory(None) if numa != Numa::Any => usable.clone().next().map(|(&id, _)| id),
        DataLocation::Memory(node) => node.or(only_node),
    };
    if let Some(id) = data_node {
        let has_memory = topology.node(id)?.has_memory;
        ensure!(
            has_memory || matches!(home, DataLocation::Device(_)),
            "NUMA node {id} has no memory that pmbench may use; set another `node`"
        );
    }
    let known_data_node = || {
        data_node
            .context("sysfs does not give this target's NUMA node; set `node` in its [[target]]")
    };

    let cpu_node = match numa {
        Numa::Any => None,
        Numa::Node(id) => Some(id),
        Numa::Local => {
            let local = topology.local_nodes(known_data_node()?)?;
            let allowed = local.iter().find(|id| !nodes[id].cpus.is_empty());
            Some(*allowed.unwrap_or(&local[0]))
        }
        Numa::Remote if only_node.is_some() => {
            bail!("this machine has only one NUMA node; remote access needs two")
        }
        Numa::Remote => {
            // The farthest, since with sub-NUMA clustering the nearest shares the socket.
            let from = known_data_node()?;
            let distances = &topology.node(from)?.distances;
            let local = topology.local_nodes(from)?;
            let sockets = nodes.iter().filter(|(_, node)| node.kind == NodeKind::Socket);
            ensure!(
                sockets.count() > local.len(),
                "all CPUs of this machine are local to NUMA node {from}; remote access needs a second socket"
            );
            let others = usable.by_ref().map(|(&id, _)| id).filter(|id| !local.contains(id));
            let farthest = others.rev().max_by_key(|id| distances.get(id));
            Some(farthest.with_context(|| {
                format!("no NUMA node that is remote from {from} has CPUs and memory that pmbench may use; widen its cpuset")
            })?)
        }
    };

    let mut cpus = Vec::new();
    if let Some(id) = cpu_node {
        let node = topology.node(id)?;
        ensure!(
            node.kind == NodeKind::Socket,
            "NUMA node {id} has no CPUs, and `numa` says where the jobs run; to put the data there, set `node = {id}` in the target"
        );
        let lack = if node.cpus.is_empty() { "CPUs" } else { "memory for buffers" };
        ensure!(
            !node.cpus.is_empty() && node.has_memory,
            "NUMA node {id} has no {lack} that pmbench may use; widen its cpuset, or name another node in `numa`"
        );
        cpus.clone_from(&node.cpus);
    }
    // With one node there is nothing to bind, and containers often forbid the call.
    let bind = |node: Option<u32>| node.filter(|_| only_node.is_none());
    let bind_data = bind(data_node).filter(|_| matches!(home, DataLocation::Memory(_)));
    Ok(Placement {
        cpu_node,
        data_node,
        cpus,
        bind_buffers: bind(cpu_node),
        bind_data,
        bind_workers: bind(data_node),
        spreads_jobs: topology.has_isolated_cpus,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::tests::FakeSysfs;

    /// Two sockets of two clusters each, and a node of memory alone.
    fn server() -> Topology {
        let sysfs = FakeSysfs::new();
        for (node, cpus, distances) in [
            (0, "0-1", "10 11 21 21 17"),
            (1, "2-3", "11 10 21 21 17"),
            (2, "4,6", "21 21 10 11 28"),
            (3, "5,7", "21 21 11 10 28"),
            (7, "", "17 17 28 28 10"),
        ] {
            sysfs.write(&format!("devices/system/node/node{node}/cpulist"), cpus);
            sysfs.write(&format!("devices/system/node/node{node}/distance"), distances);
        }
        sysfs.write("devices/system/node/has_memory", "0-3,7");
        Topology::read(sysfs.path(), &[0, 1, 2, 3, 4, 5, 6], None)
    }

    #[test]
    fn local_and_remote_follow_the_device() {
        let place =
            |numa, node| resolve(numa, DataLocation::Device(Some(node)), &server()).unwrap();
        let local = place(Numa::Local, 3);
        assert_eq!((local.cpus, local.bind_buffers, local.bind_data), (vec![5], Some(3), None));
        assert_eq!(place(Numa::Remote, 3).cpus, [0, 1]);
        assert_eq!(place(Numa::Remote, 0).cpus, [4, 6]);
        assert_eq!(place(Numa::Node(1), 3).cpus, [2, 3]);
        assert_eq!(
            place(Numa::Any, 3),
            Placement { data_node: Some(3), bind_workers: Some(3), ..Default::default() }
        );
    }

    #[test]
    fn memory_stays_on_its_node_while_the_jobs_move() {
        let remote = resolve(Numa::Remote, DataLocation::Memory(None), &server()).unwrap();
        assert_eq!((remote.bind_data, remote.bind_buffers), (Some(0), Some(2)));
        assert_eq!(
            resolve(Numa::Any, DataLocation::Memory(Some(7)), &server()).unwrap().bind_data,
            Some(7)
        );
    }

    /// Two sockets, or one, and a node without CPUs that is equally far from each.
    fn with_expander(sockets: u32, initiator: Option<u32>) -> Topology {
        let sysfs = FakeSysfs::new();
        for node in 0..=sockets {
            let cpus = if node < sockets { node.to_string() } else { String::new() };
            let distances = (0..=sockets).map(|other| if other == node { "10 " } else { "20 " });
            sysfs.write(&format!("devices/system/node/node{node}/cpulist"), &cpus);
            sysfs.write(
                &format!("devices/system/node/node{node}/distance"),
                &String::from_iter(distances),
            );
        }
        if let Some(node) = initiator {
            sysfs.write(
                &format!("devices/system/node/node{sockets}/access0/initiators/node{node}"),
                "",
            );
        }
        sysfs.write("devices/system/node/has_memory", &format!("0-{sockets}"));
        Topology::read(sysfs.path(), &[0, 1], None)
    }

    #[test]
    fn a_node_without_cpus_is_local_to_its_initiator_or_else_to_the_nearest_socket() {
        let cpu_nodes = |topology: &Topology, node| {
            let place =
                |numa| resolve(numa, DataLocation::Memory(Some(node)), topology).ok()?.cpu_node;
            [Numa::Local, Numa::Remote].map(place)
        };
        assert_eq!(cpu_nodes(&with_expander(2, Some(1)), 2), [Some(1), Some(0)]);
        assert_eq!(cpu_nodes(&server(), 7), [Some(0), Some(2)]);
        assert_eq!(cpu_nodes(&with_expander(1, None), 1), [Some(0), None]);
        // A guess could swap the two.
        assert_eq!(cpu_nodes(&with_expander(2, None), 2), [None, None]);
    }

    #[test]
    fn impossible_placements_say_why() {
        let single = Topology::read(FakeSysfs::new().path(), &[0, 1], None);
        assert_eq!(resolve(Numa::Local, DataLocation::Device(None), &single).unwrap().cpus, [0, 1]);
        for (numa, home, topology, reason) in [
            (Numa::Remote, DataLocation::Memory(None), &single, "only one NUMA node"),
            (Numa::Node(1), DataLocation::Memory(None), &single, "no NUMA node 1"),
            (Numa::Any, DataLocation::Memory(Some(5)), &server(), "no NUMA node 5"),
            (Numa::Local, DataLocation::Device(None), &server(), "set `node`"),
            (Numa::Node(7), DataLocation::Memory(None), &server(), "node 7 has no CPUs"),
        ] {
            let error = resolve(numa, home, topology).unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
        }
    }
}
