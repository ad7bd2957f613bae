//! Makes runs of a known size and placement on real targets, and notes what the kernel says of them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use pmbench_host::interrupt;
use procfs::process::{Io, Process};

use super::observer::Observer;
use super::part::Part;
use crate::config::{Backing, Target};
use crate::engine::EngineKind;
use crate::host::Host;
use crate::load::{Load, Numa};
use crate::measure::{Measurement, Rig};
use crate::placement::{self, Placement};
use crate::results::Spool;
use crate::sensors::Sensors;
use crate::target::{self, Facts, Leftovers, Need};
use crate::worker::{self, JobGroup, JobSettings};

pub(super) struct KnownRunContext<'a> {
    pub(super) host: &'a Host,
    pub(super) sensors: &'a mut Sensors,
    pub(super) expendable: &'a [PathBuf],
    /// It stands for the result folder.
    pub(super) scratch: &'a Path,
}

pub(super) struct Opened<'a> {
    pub(super) settings: &'a Target,
    pub(super) target: Box<dyn target::Target>,
    pub(super) facts: Facts,
}

pub(super) struct KnownRun {
    pub(super) load: Load,
    pub(super) engine: EngineKind,
    pub(super) placement: Placement,
    /// The run ends after so many operations, or else after `load.runtime`.
    pub(super) operations: Option<u64>,
    pub(super) is_accounted: bool,
}

pub(super) struct Seen {
    pub(super) measurement: Measurement,
    pub(super) observer: Observer,
    /// What the kernel has booked on pmbench and its ended children, before and after.
    pub(super) io: Option<[Io; 2]>,
    pub(super) has_page_cache: bool,
}

impl KnownRunContext<'_> {
    /// Fails only if interrupted.
    pub(super) fn run(
        mut self,
        given: &[Target],
        announce: &mut dyn FnMut(&str),
    ) -> Result<Vec<Part>> {
        let mut targets =
            Vec::from_iter(given.iter().filter(|it| it.backing != Backing::Nothing).cloned());
        targets.dedup_by(|later, earlier| later.name == earlier.name);
        if targets.is_empty() {
            targets = usual_targets(self.host);
        }
        let mut parts = Vec::new();
        for settings in &targets {
            let name = &settings.name;
            announce(&format!("checking {name}"));
            if settings.is_model_of_optane() || matches!(settings.backing, Backing::RawDevice(_)) {
                parts.push(Part::not_checked(
                    name,
                    "`--verify` can check only targets in memory, on device DAX or with a file \
                     system",
                ));
                continue;
            }
            match target::open(settings, self.host, self.expendable) {
                Ok(target) => {
                    let opened = Opened { settings, facts: target.facts(), target };
                    let mut add = |what: &str, outcome: Result<String>| {
                        let outcome = outcome.map_err(|error| format!("{error:#}"));
                        parts.push(Part::new(format!("{what} of {name}"), outcome));
                    };
                    add("bytes", self.bytes(&opened));
                    if placement::resolve(Numa::Local, opened.facts.home, &self.host.topology)
                        .is_ok()
                    {
                        add("placement", self.placement(&opened));
                    }
                }
                Err(error) => parts.push(Part::not_checked(name, format!("{error:#}"))),
            }
            interrupt::check()?;
        }
        Ok(parts)
    }

    pub(super) fn measure(&mut self, opened: &Opened, run: KnownRun) -> Result<Seen> {
        let mut leftovers = Leftovers::open(self.scratch)?;
        let seen =
            opened.target.provide(Need::Pattern(&run.load), &mut leftovers).and_then(|provided| {
                let team = JobGroup {
                    load: run.load,
                    engine: run.engine,
                    data: provided.data,
                    placement: run.placement,
                    mitigation: Default::default(),
                    course: JobSettings {
                        operations: run.operations,
                        end_fsync: true,
                        ..JobSettings::endless(1)
                    },
                    account: run.is_accounted.then_some(None),
                };
                let mut observer = Observer::default();
                let (spool, tick) = (&mut Spool::new(self.scratch, 0), &mut || observer.look());
                let rig = &mut Rig { sensors: self.sensors, spool, tick, probe: None };
                let read_io = || Process::myself().and_then(|own| own.io()).ok();
                let before = read_io();
                let runtime = run.operations.is_none().then_some(run.load.runtime);
                let (measurement, _) = worker::measure(vec![team], Duration::ZERO, runtime, rig)?;
                let io = before.zip(read_io()).map(<[Io; 2]>::from);
                Ok(Seen { measurement, observer, io, has_page_cache: provided.page_cache })
            });
        let problems = leftovers.clean(std::slice::from_ref(opened.settings));
        match problems.is_empty() {
            true => seen,
            false => Err(anyhow!(problems.join("; "))),
        }
    }
}

/// Without targets in a config: the current folder, and the memory of each node.
fn usual_targets(host: &Host) -> Vec<Target> {
    let mut targets = vec![Target::plain("this folder", Backing::Directory(".".into()))];
    for (&node, _) in host.topology.nodes.iter().filter(|(_, node)| node.has_memory) {
        let memory = Target::plain(&format!("node {node}"), Backing::Memory { as_optane: false });
        targets.push(Target { node: Some(node), ..memory });
    }
    targets
}
