//! What a process has mapped, and where.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use nix::sys::stat::makedev;

use crate::Task;

#[derive(Clone, Debug)]
pub struct Mapping {
    pub addresses: Range<u64>,
    pub offset: u64,
    /// The file system and the inode.
    pub file: (u64, u64),
    pub path: PathBuf,
    pub is_shared: bool,
    pub is_code: bool,
}

impl Mapping {
    /// Those that the thread has now. None if it has gone, or may not be read.
    pub fn all_of(task: Task) -> Vec<Self> {
        let listed = fs::read(format!("/proc/{}/task/{}/maps", task.pid, task.tid));
        listed.unwrap_or_default().split(|&byte| byte == b'\n').filter_map(parse_line).collect()
    }

    /// `None` unless `path` still leads to the file that was mapped.
    pub fn file_on_disk(&self) -> Option<Metadata> {
        fs::metadata(&self.path).ok().filter(|found| found.is_file() && found.ino() == self.file.1)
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

/// Ranges of addresses that do not overlap, each with a value. They are kept by their start.
#[derive(Clone)]
pub struct Ranges<T>(BTreeMap<u64, (u64, T)>);

impl<T> Default for Ranges<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Clone> Ranges<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, address: u64) -> Option<(Range<u64>, &T)> {
        let (&start, (end, value)) = self.0.range(..=address).next_back()?;
        (address < *end).then_some((start..*end, value))
    }

    /// Replaces whatever was there.
    pub fn set(&mut self, range: &Range<u64>, value: Option<T>) {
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
