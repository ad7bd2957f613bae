//! Where one process has PM and code.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use pmbench_perf::{Mapping, Ranges};
use rustc_hash::FxHashMap;

use super::{Device, Devices};
use crate::Task;
use crate::code::{Nearby, Sizes, Window};

#[derive(Default)]
pub(super) struct Space {
    pm: Ranges<Device>,
    code: Ranges<Arc<Mapping>>,
    nearby: FxHashMap<u64, Option<Arc<Nearby>>>,
    sizes: FxHashMap<(u64, bool), Option<Sizes>>,
    pub(super) is_known: bool,
    /// It must be read before its next use.
    pub(super) is_doubtful: bool,
    pub(super) read_ns: u64,
    pub(super) used_ns: u64,
}

impl Space {
    pub(super) fn unknown() -> Self {
        Self { is_doubtful: true, ..Self::default() }
    }

    pub(super) fn empty(time_ns: u64) -> Self {
        Self { is_known: true, read_ns: time_ns, used_ns: time_ns, ..Self::default() }
    }

    pub(super) fn fork(&self, time_ns: u64) -> Self {
        let Self { is_known, is_doubtful, .. } = *self;
        Self {
            pm: self.pm.clone(),
            code: self.code.clone(),
            is_known,
            is_doubtful,
            ..Self::empty(time_ns)
        }
    }

    /// What is known stays if the process has gone.
    pub(super) fn read(&mut self, task: Task, time_ns: u64, devices: &mut Devices) {
        (self.is_doubtful, self.read_ns) = (false, time_ns);
        let mappings = Mapping::all_of(task);
        if mappings.is_empty() {
            return;
        }
        let earlier = std::mem::replace(self, Self::empty(time_ns));
        for mapping in mappings {
            self.map(task, &mapping, devices);
        }
        // A compiler may have written other code by now.
        let is_fixed = |ip: u64| {
            self.code.get(ip).is_some_and(|(_, now)| {
                now.file.1 != 0
                    && earlier.code.get(ip).is_some_and(|(_, then)| then.file == now.file)
            })
        };
        self.nearby = earlier.nearby.into_iter().filter(|(ip, _)| is_fixed(*ip)).collect();
        self.sizes = earlier.sizes.into_iter().filter(|((ip, _), _)| is_fixed(*ip)).collect();
    }

    pub(super) fn map(&mut self, task: Task, mapping: &Mapping, devices: &mut Devices) {
        self.pm.set(&mapping.addresses, devices.behind(task, mapping));
        self.code.set(&mapping.addresses, mapping.is_code.then(|| Arc::new(mapping.clone())));
        if mapping.is_code {
            self.nearby.retain(|ip, _| !mapping.addresses.contains(ip));
            self.sizes.retain(|(ip, _), _| !mapping.addresses.contains(ip));
        }
    }

    pub(super) fn has_pm(&self) -> bool {
        !self.pm.is_empty()
    }

    pub(super) fn device_at(&self, address: u64) -> Option<Device> {
        self.pm.get(address).map(|(_, device)| *device)
    }

    pub(super) fn nearby(&mut self, task: Task, ip: u64) -> Option<Arc<Nearby>> {
        let decode = || Some(Arc::new(Nearby::of(&window(&self.code, task, ip, Nearby::REACH)?)));
        self.nearby.entry(ip).or_insert_with(decode).clone()
    }

    pub(super) fn sizes(&mut self, task: Task, ip: u64, is_exact: bool) -> Option<Sizes> {
        let decode = || Sizes::of(&window(&self.code, task, ip, Sizes::REACH)?, is_exact);
        *self.sizes.entry((ip, is_exact)).or_insert_with(decode)
    }
}

/// The code around `ip`: from the process or, if that has gone or may not be read, from the file
/// that it mapped.
fn window(code: &Ranges<Arc<Mapping>>, task: Task, ip: u64, reach: u64) -> Option<Window> {
    let (range, mapping) = code.get(ip)?;
    let (start, end) =
        (ip.saturating_sub(reach).max(range.start), ip.saturating_add(reach).min(range.end));
    let read = |file: File, offset: u64| {
        let mut code = vec![0; (end - start) as usize];
        let bytes = file.read_at(&mut code, offset).ok()?;
        Window::decode(&code[..bytes], start, ip)
    };
    let from_file = || {
        mapping.file_on_disk()?;
        read(File::open(&mapping.path).ok()?, mapping.offset + (start - mapping.addresses.start))
    };
    let memory = File::open(format!("/proc/{}/task/{}/mem", task.pid, task.tid)).ok();
    memory.and_then(|memory| read(memory, start)).or_else(from_file)
}
