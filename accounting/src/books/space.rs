//! Where one process has PM and code.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use nix::sys::stat::makedev;
use rustc_hash::FxHashMap;

use super::{Device, Devices};
use crate::Task;
use crate::code::{Nearby, Sizes, Window};
use crate::perf::Mapping;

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
        let listed = fs::read(format!("/proc/{}/task/{}/maps", task.pid, task.tid));
        let Some(lines) = listed.ok().filter(|lines| !lines.is_empty()) else { return };
        let earlier = std::mem::replace(self, Self::empty(time_ns));
        for mapping in lines.split(|&byte| byte == b'\n').filter_map(parse_line) {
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
        !self.pm.0.is_empty()
    }

    pub(super) fn device_at(&self, address: u64) -> Option<Device> {
        self.pm.get(address).map(|(_, device)| *device)
    }

    pub(super) fn nearby(&mut self, task: Task, ip: u64) -> Option<Arc<Nearby>> {
        let decode = || Some(Arc::new(Nearby::of(&self.code.window(task, ip, Nearby::REACH)?)));
        self.nearby.entry(ip).or_insert_with(decode).clone()
    }

    pub(super) fn sizes(&mut self, task: Task, ip: u64, is_exact: bool) -> Option<Sizes> {
        let decode = || Sizes::of(&self.code.window(task, ip, Sizes::REACH)?, is_exact);
        *self.sizes.entry((ip, is_exact)).or_insert_with(decode)
    }
}

/// A line of `/proc/PID/maps`, whose path need not be UTF-8.
fn parse_line(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut next = || str::from_utf8(fields.next()?).ok();
    let hex = |text: &str| u64::from_str_radix(text, 16).ok();
    let pair = |text: &str, between| text.split_once(between).and_then(|(a, b)| hex(a).zip(hex(b)));
    let ((start, end), modes, offset) = (pair(next()?, '-')?, next()?, hex(next()?)?);
    let ((major, minor), inode) = (pair(next()?, ':')?, next()?.parse().ok()?);
    Some(Mapping {
        addresses: start..end,
        offset,
        file: (makedev(major, minor), inode),
        path: OsStr::from_bytes(fields.next().unwrap_or_default().trim_ascii_start()).into(),
        is_shared: modes.contains('s'),
        is_code: modes.contains('x'),
    })
}

/// By their start, with their end.
#[derive(Clone)]
struct Ranges<T>(BTreeMap<u64, (u64, T)>);

impl<T> Default for Ranges<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Clone> Ranges<T> {
    fn get(&self, address: u64) -> Option<(Range<u64>, &T)> {
        let (&start, (end, value)) = self.0.range(..=address).next_back()?;
        (address < *end).then_some((start..*end, value))
    }

    /// Replaces whatever was there.
    fn set(&mut self, range: &Range<u64>, value: Option<T>) {
        let overlapping =
            self.0.range(..range.end).rev().take_while(|(_, (end, _))| *end > range.start);
        for (start, (end, earlier)) in
            Vec::from_iter(overlapping.map(|(&start, it)| (start, it.clone())))
        {
            self.0.remove(&start);
            let rests =
                [start..range.start, range.end..end].into_iter().filter(|rest| !rest.is_empty());
            self.0.extend(rests.map(|rest| (rest.start, (rest.end, earlier.clone()))));
        }
        self.0.extend(value.map(|value| (range.start, (range.end, value))));
    }
}

impl Ranges<Arc<Mapping>> {
    /// From the process or, if it has gone or may not be read, from the file that it mapped.
    fn window(&self, task: Task, ip: u64, reach: u64) -> Option<Window> {
        let (range, mapping) = self.get(ip)?;
        let (start, end) =
            (ip.saturating_sub(reach).max(range.start), ip.saturating_add(reach).min(range.end));
        let read = |file: File, offset: u64| {
            let mut code = vec![0; (end - start) as usize];
            let bytes = file.read_at(&mut code, offset).ok()?;
            Window::decode(&code[..bytes], start, ip)
        };
        let from_file = || {
            fs::metadata(&mapping.path)
                .ok()
                .filter(|found| found.is_file() && found.ino() == mapping.file.1)?;
            read(
                File::open(&mapping.path).ok()?,
                mapping.offset + (start - mapping.addresses.start),
            )
        };
        let memory = File::open(format!("/proc/{}/task/{}/mem", task.pid, task.tid)).ok();
        memory.and_then(|memory| read(memory, start)).or_else(from_file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_replaces_what_it_covers_and_nothing_else() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ranges, mut model) = (Ranges::default(), [None; 40]);
        for number in 0..2000 {
            let start = random.usize(..39);
            let (end, value) = (random.usize(start + 1..=40), random.bool().then_some(number));
            ranges.set(&(start as u64..end as u64), value);
            model[start..end].fill(value);
            assert!(
                (0..40).all(|at| ranges.get(at).map(|(_, value)| *value) == model[at as usize])
            );
        }
    }
}
