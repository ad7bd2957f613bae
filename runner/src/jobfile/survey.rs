//! One group of jobs on this machine: its files, its CPUs, and who runs it.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use pmbench_config::values::suggest;
use pmbench_fio::installed::ensure_engine;
use pmbench_fio::{Files, Job, Named};
use pmbench_schema::Run;
use pmbench_schema::text::parse_list;

use super::Group;
use super::native::{self, Native};
use super::storage::Storage;
use crate::host::{Device, Host};
use crate::load::Numa;
use crate::placement::{self, DataLocation, Placement};
use crate::target::Target;

pub(super) enum Runner {
    /// One for each job.
    Own(Vec<Native>),
    /// `reason` is the first option that needs it.
    Fio { program: PathBuf, reason: String },
}

pub(super) struct Site {
    pub(super) runner: Runner,
    /// For each job.
    pub(super) jobs: Vec<(Storage, Placement)>,
    emulated: bool,
    /// The last-level caches that the jobs can use.
    pub(super) cache_bytes: Option<u64>,
}

/// What the sweep and the machine ask of a group.
#[derive(Clone, Copy)]
pub(super) struct Conditions<'a> {
    /// From `workload.numa`.
    pub(super) numa: Option<Numa>,
    /// Where the data is, if a target says so.
    pub(super) home: Option<DataLocation>,
    pub(super) fio: Option<&'a Path>,
    /// Why the group goes through fio even if pmbench's engines could run it.
    pub(super) why_fio: Option<&'a str>,
    pub(super) host: &'a Host,
    pub(super) expendable: &'a [PathBuf],
}

impl Site {
    /// The error is why the group is skipped.
    pub(super) fn new(group: &Group, conditions: Conditions) -> Result<Self> {
        let Conditions { numa, home: targets_home, fio, why_fio, host, expendable } = conditions;
        for job in group.jobs.iter().filter(|job| !native::ENGINES.contains(&job.engine())) {
            fio.map_or(Ok(()), |fio| ensure_engine(fio, job))?;
        }
        if let Some(ramp_size) = group.jobs.iter().find_map(Job::ramp_size) {
            bail!(
                "fio does not say when {} is reached, so the window cannot open then; use `ramp_time`",
                ramp_size.place()
            );
        }
        let files = Files::of_jobs(&group.jobs)?;
        let express = |(job, files): (&Job, &Files)| {
            let native = native::express(job, files.existing_bytes())?;
            if are_simple(files) {
                Ok(native)
            } else {
                Err(format!("the device or the several files of {}", job.origin))
            }
        };
        let natives: Result<_, _> = group.jobs.iter().zip(&files).map(express).collect();
        let natives =
            natives.and_then(|natives| why_fio.map_or(Ok(natives), |why| Err(why.into())));
        let open = |files| Storage::open(files, host, expendable);
        let storages: Vec<_> = files.into_iter().map(open).collect::<Result<_>>()?;
        let runner = match (natives, fio) {
            (Ok(natives), _) => Runner::Own(natives),
            (Err(reason), Some(program)) => Runner::Fio { program: program.into(), reason },
            (Err(reason), None) => bail!(
                "it needs fio, because of {reason}; install fio{}",
                possible_typo(&group.jobs)
            ),
        };

        let (mut jobs, mut emulated) = (Vec::new(), false);
        for (job, storage) in group.jobs.iter().zip(storages) {
            if matches!(runner, Runner::Fio { .. }) {
                storage.files.ensure_fio_reads_paths()?;
            }
            let (home, is_emulated) = home(&storage, host);
            let home = targets_home.unwrap_or(home);
            emulated |= is_emulated;
            let mut placement =
                placement::resolve(numa.unwrap_or(Numa::Any), home, &host.topology)?;
            // The files are laid out before the jobs start, as in fio.
            placement.bind_data = None;
            if numa.is_some_and(|numa| numa != Numa::Any) {
                ensure!(
                    ["cpus_allowed", "cpumask", "numa_cpu_nodes", "numa_mem_policy"]
                        .iter()
                        .all(|key| job.get(key).is_none()),
                    "the job places itself, which `workload.numa` would undo; remove one of the two"
                );
                ensure!(
                    !matches!(home, DataLocation::Memory(_)) || placement.bind_buffers.is_none(),
                    "the files of fio's jobs in memory are on no known NUMA node; for `numa`, use a device, or a pattern without fio"
                );
            } else if matches!(runner, Runner::Own(_)) {
                placement.cpus = own_cpus(job, host)?;
            }
            jobs.push((storage, placement));
        }
        let cache_bytes = host.topology.cache_bytes(group.jobs.iter().map(|job| job.numjobs).sum());
        Ok(Self { runner, jobs, emulated, cache_bytes })
    }

    pub(super) fn describe(&self, jobs: &[Job]) -> String {
        let storages = self.jobs.iter().map(|(storage, _)| storage);
        let folders =
            storages.clone().flat_map(|it| &it.folders).map(|folder| folder.facts().description);
        let devices = storages.flat_map(|it| &it.files.named).filter_map(|named| match named {
            Named::Device(path) => Some(path.display().to_string()),
            _ => None,
        });
        let places = Some(join(folders.chain(devices), ", ")).filter(|places| !places.is_empty());
        let emulated = if self.emulated { " (emulated PM)" } else { "" };
        format!("{}{emulated}, engine {}", places.unwrap_or("no storage".into()), self.engine(jobs))
    }

    fn engine(&self, jobs: &[Job]) -> String {
        let prefix = if matches!(self.runner, Runner::Own(_)) { "" } else { "fio:" };
        format!("{prefix}{}", join(jobs.iter().map(|job| job.engine().into()), "+"))
    }

    pub(super) fn fs(&self) -> Option<String> {
        let all = self
            .jobs
            .iter()
            .flat_map(|(storage, _)| &storage.folders)
            .filter_map(|folder| folder.fs());
        Some(join(all, "+")).filter(|all| !all.is_empty())
    }

    /// A number on which the jobs differ is empty, and words are joined by `+`.
    pub(super) fn row(&self, jobs: &[Job], numa: Option<Numa>) -> Run {
        fn shared<T, V: PartialEq>(all: &[T], value: impl Fn(&T) -> Option<V>) -> Option<V> {
            value(&all[0])
                .filter(|first| all.iter().all(|other| value(other).as_ref() == Some(first)))
        }
        let rows: Vec<_> = jobs.iter().map(Job::columns).collect();
        let nodes = jobs.iter().map(|job| job.text("numa_cpu_nodes").unwrap_or("any").into());
        Run {
            engine: self.engine(jobs),
            rw: join(rows.iter().map(|row| row.rw.clone()), "+"),
            sync: join(rows.iter().map(|row| row.sync.clone()), "+"),
            numa: numa.map_or_else(|| join(nodes, "+"), |numa| numa.to_string()),
            numjobs: Some(jobs.iter().map(|job| job.numjobs).sum()),
            bs_bytes: shared(&rows, |row| row.bs_bytes),
            size_bytes: shared(&rows, |row| row.size_bytes),
            direct: shared(&rows, |row| row.direct),
            fsync: shared(&rows, |row| row.fsync),
            fdatasync: shared(&rows, |row| row.fdatasync),
            rwmixread: shared(&rows, |row| row.rwmixread),
            invalidate: shared(&rows, |row| row.invalidate),
            runtime_s: shared(&rows, |row| row.runtime_s),
            ramp_time_s: rows[0].ramp_time_s,
            cpu_node: shared(&self.jobs, |(_, placement)| placement.cpu_node),
            data_node: shared(&self.jobs, |(_, placement)| placement.data_node),
            emulated: self.emulated,
            ..Run::default()
        }
    }
}

/// One regular file for each clone, or one for all, is what the own engines can do.
fn are_simple(files: &Files) -> bool {
    files.folders.len() <= 1
        && files.named.len() <= 1
        && !matches!(files.named[..], [Named::Device(_)])
}

/// Each different word once, in order.
fn join(words: impl Iterator<Item = String>, separator: &str) -> String {
    let mut different = Vec::new();
    let words = words.filter(|word| !word.is_empty());
    words.for_each(|word| different.extend((!different.contains(&word)).then_some(word)));
    different.join(separator)
}

/// Where the job's first file is, and whether any is on emulated PM.
fn home(storage: &Storage, host: &Host) -> (DataLocation, bool) {
    let devices = storage.files.named.iter().filter_map(|named| match named {
        Named::Device(path) => Device::at(&host.sysfs, path),
        _ => None,
    });
    let devices =
        devices.map(|device| (DataLocation::Device(device.numa_node()), device.is_emulated_pm()));
    let all: Vec<_> = storage
        .folders
        .iter()
        .map(|folder| folder.facts())
        .map(|facts| (facts.home, facts.emulated))
        .chain(devices)
        .collect();
    (
        all.first().map_or(DataLocation::Memory(None), |first| first.0),
        all.iter().any(|&(_, emulated)| emulated),
    )
}

/// As in fio, these pin the jobs and leave their memory alone.
fn own_cpus(job: &Job, host: &Host) -> Result<Vec<usize>> {
    let mut cpus = parse_list(job.text("cpus_allowed").unwrap_or_default());
    let is_usable = |cpu: &usize| host.topology.nodes.values().any(|node| node.cpus.contains(cpu));
    if let Some(cpu) = cpus.iter().find(|cpu| !is_usable(cpu)) {
        bail!("pmbench may not use CPU {cpu}; change `cpus_allowed`");
    }
    for node in parse_list(job.text("numa_cpu_nodes").unwrap_or_default()) {
        let found = host.topology.node(node as u32)?;
        ensure!(
            !found.cpus.is_empty(),
            "NUMA node {node} has no CPUs that pmbench may use; change `numa_cpu_nodes`"
        );
        cpus.extend(&found.cpus);
    }
    Ok(cpus)
}

/// Without fio, nobody knows all its options; but a near miss of one of ours can be seen.
fn possible_typo(jobs: &[Job]) -> String {
    let known = native::option_names();
    let mut unknown = jobs
        .iter()
        .flat_map(|job| &job.settings)
        .filter(|setting| !known.contains(&setting.key.as_str()));
    let advice = unknown.next().map(|setting| suggest(&setting.key, &known)).unwrap_or_default();
    advice.split_once('?').map(|(question, _)| format!(", or {question}?")).unwrap_or_default()
}
