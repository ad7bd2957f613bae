//! The sums for each thread, process and device: of all time, and since the last report.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use rustc_hash::FxHashMap;

use crate::attribution::{Device, Entry, Tally};
use crate::{Row, SECOND_NS, Task};

/// Of the threads and processes that have ended, this many stay.
const MOST_ENDED: usize = 2000;
const IDLE_NS: u64 = 60 * SECOND_NS;

#[derive(Clone, Copy)]
pub(crate) enum Span {
    Total,
    Interval,
}

#[derive(Default)]
struct Sums {
    cpu_ns: u64,
    devices: BTreeMap<Device, Tally>,
    pinned_ns: u64,
    was_pinned: bool,
}

#[derive(Default)]
struct Account {
    /// `tid` is 0 for a process, and `pid` too for the machine.
    owner: Task,
    name: Option<String>,
    /// By [`Span`].
    sums: [Sums; 2],
    used_ns: u64,
}

#[derive(Default)]
pub(crate) struct Ledger {
    machine: Account,
    running: FxHashMap<Task, Account>,
    ended: Vec<Account>,
    /// By [`Span`].
    pinned_devices: [BTreeSet<Device>; 2],
}

fn process(task: Task) -> Task {
    Task { tid: 0, ..task }
}

impl Account {
    /// Whether this is its first use of the device.
    fn add(&mut self, entry: &Entry, is_pinned: bool) -> bool {
        self.used_ns = entry.time_ns;
        for sums in &mut self.sums {
            sums.cpu_ns += entry.cpu_ns;
            sums.pinned_ns += entry.cpu_ns * u64::from(is_pinned);
        }
        let Some((device, tally)) = entry.on_pm else { return false };
        let is_new = !self.sums[Span::Total as usize].devices.contains_key(&device);
        self.sums.iter_mut().for_each(|sums| *sums.devices.entry(device).or_default() += tally);
        if self.name.is_none() && self.owner.pid != 0 {
            let Task { pid, tid } = self.owner;
            let name =
                fs::read(format!("/proc/{pid}/task/{}/comm", if tid == 0 { pid } else { tid }));
            self.name = Some(
                name.map_or("?".into(), |name| String::from_utf8_lossy(&name).trim_end().into()),
            );
        }
        is_new
    }

    fn pm_ns(&self) -> Option<u64> {
        let tallies = self.sums[Span::Total as usize].devices.values();
        tallies.map(|tally| tally.write_ns + tally.read_ns).reduce(|a, b| a + b)
    }
}

impl Ledger {
    fn account(&mut self, owner: Task, used_ns: u64) -> &mut Account {
        self.running.entry(owner).or_insert_with(|| Account {
            owner,
            used_ns,
            ..Account::default()
        })
    }

    /// Whether this is the thread's first use of the device.
    pub(crate) fn add(&mut self, entry: &Entry, is_pinned: bool) -> bool {
        self.machine.add(entry, is_pinned);
        self.account(process(entry.task), entry.time_ns).add(entry, is_pinned);
        self.account(entry.task, entry.time_ns).add(entry, is_pinned)
    }

    pub(crate) fn name(&self, task: Task) -> Option<&str> {
        self.running.get(&task)?.name.as_deref()
    }

    pub(crate) fn rename(&mut self, task: Task, name: &str, time_ns: u64) {
        for owner in [task].into_iter().chain((task.pid == task.tid).then(|| process(task))) {
            self.account(owner, time_ns).name = Some(name.into());
        }
    }

    /// Whoever had its numbers before is someone else.
    pub(crate) fn start(&mut self, task: Task, parent: Task, time_ns: u64) {
        self.end(task);
        if task.pid == task.tid {
            self.end(process(task));
        }
        if let Some(name) = self.name(parent).map(String::from) {
            self.rename(task, &name, time_ns);
        }
    }

    pub(crate) fn end(&mut self, owner: Task) {
        self.ended.extend(self.running.remove(&owner).filter(|account| account.pm_ns().is_some()));
    }

    pub(crate) fn note_pinned(&mut self, task: Task, device: Device) {
        for owner in [task, process(task)] {
            let sums =
                self.running.get_mut(&owner).into_iter().flat_map(|account| &mut account.sums);
            sums.for_each(|sums| sums.was_pinned = true);
        }
        self.pinned_devices.iter_mut().for_each(|devices| devices.extend([device]));
    }

    /// Bounds the memory. A device's sums keep what is dropped here.
    pub(crate) fn tidy(&mut self, now_ns: u64) {
        let is_over = |account: &Account| {
            let idle_ns = now_ns.saturating_sub(account.used_ns);
            let Task { pid, tid } = account.owner;
            let path =
                if tid == 0 { format!("/proc/{pid}") } else { format!("/proc/{pid}/task/{tid}") };
            (idle_ns > IDLE_NS && account.pm_ns().is_none())
                || (idle_ns > SECOND_NS && !fs::exists(path).unwrap_or(true))
        };
        for owner in
            Vec::from_iter(self.running.values().filter(|it| is_over(it)).map(|it| it.owner))
        {
            self.end(owner);
        }
        if self.ended.len() > 2 * MOST_ENDED {
            self.ended.sort_by_key(|account| std::cmp::Reverse(account.pm_ns()));
            self.ended.truncate(MOST_ENDED);
        }
    }

    pub(crate) fn begin_interval(&mut self) {
        let all = self.running.values_mut().chain(&mut self.ended).chain([&mut self.machine]);
        all.for_each(|account| account.sums[Span::Interval as usize] = Sums::default());
        self.pinned_devices[Span::Interval as usize].clear();
    }

    pub(crate) fn of_device(&self, device: Device) -> Tally {
        self.machine.sums[Span::Total as usize].devices.get(&device).copied().unwrap_or_default()
    }

    /// Those that run, each with its CPU time and what it has done to a device.
    pub(crate) fn threads(&self) -> impl Iterator<Item = (Task, u64, Device, Tally)> {
        self.running.values().filter(|account| account.owner.tid != 0).flat_map(|account| {
            let Sums { cpu_ns, devices, .. } = &account.sums[Span::Total as usize];
            devices.iter().map(|(&device, &tally)| (account.owner, *cpu_ns, device, tally))
        })
    }

    /// Of devices, processes and threads, the heaviest first.
    pub(crate) fn rows(&self, span: Span, names: &[String], has_bytes: bool) -> [Vec<Row>; 3] {
        let seconds = |ns: u64| ns as f64 / 1e9;
        let mut all = [const { Vec::new() }; 3];
        for Account { owner, name, sums, .. } in
            self.running.values().chain(&self.ended).chain([&self.machine])
        {
            let [pid, tid] =
                [owner.pid, owner.tid].map(|number| Some(number).filter(|&number| number != 0));
            let Sums { cpu_ns, ref devices, pinned_ns, was_pinned } = sums[span as usize];
            all[pid.iter().chain(&tid).count()].extend(devices.iter().map(|(device, tally)| {
                Row {
                    pid,
                    tid,
                    name: name.clone(),
                    device: names[*device].clone(),
                    write_seconds: seconds(tally.write_ns),
                    read_seconds: seconds(tally.read_ns),
                    cpu_seconds: pid.map(|_| seconds(cpu_ns)),
                    share: pid
                        .filter(|_| cpu_ns > 0)
                        .map(|_| (tally.write_ns + tally.read_ns) as f64 / cpu_ns as f64),
                    pinned_seconds: pid.map(|_| seconds(pinned_ns)),
                    written_bytes: has_bytes.then_some(tally.written_bytes),
                    read_bytes: has_bytes.then_some(tally.read_bytes),
                    pinned: was_pinned
                        || (pid.is_none() && self.pinned_devices[span as usize].contains(device)),
                }
            }));
        }
        let weight = |row: &Row| row.write_seconds + row.read_seconds;
        for rows in &mut all {
            rows.sort_by(|a: &Row, b| {
                weight(b).total_cmp(&weight(a)).then((a.pid, a.tid).cmp(&(b.pid, b.tid)))
            });
        }
        all
    }
}
