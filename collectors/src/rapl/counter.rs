//! One zone's `energy_uj`, turned into a total that never wraps.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::Reading;

/// No zone draws this much. A larger step is a reset, not a wrap.
const MAX_WATTS: f64 = 10_000.0;
/// The smallest range in use, 65.7 kJ, lasts this long at a kilowatt.
const MAX_GAP: Duration = Duration::from_secs(60);
/// RAPL counts every millisecond, so this much silence is a fault.
const MAX_STANDSTILL: Duration = Duration::from_millis(500);
const REMEDY: &str = "reload intel_rapl_msr, or choose another `sweep.energy_domain`";

pub(super) struct Counter {
    path: PathBuf,
    /// Kept open, which makes a reading one system call instead of three.
    file: Option<File>,
    range_uj: Result<u64, String>,
    total_uj: u64,
    last: Option<Last>,
}

#[derive(Clone, Copy)]
struct Last {
    raw_uj: u64,
    read: Instant,
    changed: Instant,
}

impl Counter {
    pub(super) fn new(zone: &Path) -> Self {
        Self {
            path: zone.join("energy_uj"),
            file: None,
            range_uj: read_number(&zone.join("max_energy_range_uj")).map(|(_, range)| range),
            total_uj: 0,
            last: None,
        }
    }

    pub(super) fn raw_uj(&self) -> Result<u64, String> {
        read_number(&self.path).map(|(_, raw_uj)| raw_uj)
    }

    /// A counter that seems to stand still may have been replaced or removed,
    /// so it is opened again.
    fn read_again(&mut self, last: Option<Last>) -> Result<u64, String> {
        let kept = self.file.take().and_then(|file| {
            let mut text = [0; 32];
            let len = file.read_at(&mut text, 0).ok()?;
            let raw_uj =
                parse(&text[..len]).filter(|&raw| last.is_some_and(|l| l.raw_uj != raw))?;
            Some((file, raw_uj))
        });
        let (file, raw_uj) = kept.map_or_else(|| read_number(&self.path), Ok)?;
        self.file = Some(file);
        Ok(raw_uj)
    }

    /// Energy since the first call. After a failure it goes on from where it
    /// was, so totals on either side of a failure must not be compared.
    pub(super) fn joules(&mut self, now: Instant) -> Reading {
        let last = self.last.take();
        let raw_uj = self.read_again(last)?;
        let changed = last.filter(|last| last.raw_uj == raw_uj).map_or(now, |last| last.changed);
        self.last = Some(Last { raw_uj, read: now, changed });
        if let Some(last) = last {
            self.total_uj += self.step_uj(last, raw_uj, now)?;
        }
        Ok(self.total_uj as f64 / 1e6)
    }

    fn step_uj(&self, last: Last, raw_uj: u64, now: Instant) -> Result<u64, String> {
        let path = self.path.display();
        let gap = now - last.read;
        if gap > MAX_GAP {
            return Err(format!(
                "{path} was not read for {} s and may have wrapped twice; do not suspend a sweep",
                gap.as_secs()
            ));
        }
        let step_uj = match raw_uj.checked_sub(last.raw_uj) {
            Some(step) => Some(step),
            None => self.range_uj.clone()?.checked_sub(last.raw_uj - raw_uj),
        };
        let limit_uj = MAX_WATTS * 1e6 * gap.as_secs_f64().max(0.05);
        match step_uj {
            Some(0) if now - last.changed > MAX_STANDSTILL => {
                Err(format!("{path} has stopped counting; {REMEDY}"))
            }
            Some(step) if step as f64 <= limit_uj => Ok(step),
            _ => Err(format!("{path} jumped from {} to {raw_uj}; {REMEDY}", last.raw_uj)),
        }
    }
}

fn parse(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.trim().parse().ok()
}

fn read_number(path: &Path) -> Result<(File, u64), String> {
    let attempt = || -> io::Result<_> {
        let (mut file, mut text) = (File::open(path)?, [0; 32]);
        let len = file.read(&mut text)?;
        Ok((file, parse(&text[..len]).ok_or_else(|| io::Error::other("it holds no number"))?))
    };
    // One bad read should not cost a whole run its energy.
    let again = |_| {
        std::thread::sleep(Duration::from_micros(200));
        attempt()
    };
    attempt().or_else(again).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => {
                "run as root, or `sudo chmod a+r /sys/class/powercap/intel-rapl:*/energy_uj`"
            }
            _ => REMEDY,
        };
        format!("cannot read {}: {error}; {remedy}", path.display())
    })
}
