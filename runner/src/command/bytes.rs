//! How many bytes a command moved, and who says so.

use std::fs::File;
use std::io::Read;
use std::time::{Duration, SystemTime};

use pmbench_collectors::Count;
use pmbench_fio::MAX_OUTPUT_BYTES;
use pmbench_schema::units::{KIB, MIB, format_size_roughly};

use super::output::Printed;
use crate::config::Bytes;
use crate::jobfile::Reported;
use crate::measure::{Measurement, Moved, Sampled};

/// Less than this is what any program reads of libraries, or writes of messages.
const NOISE: Directions = Directions { read: MIB, written: 64 * KIB };

pub(super) struct Evidence {
    pub(super) started: SystemTime,
    pub(super) printed: Printed,
    pub(super) kernel: Option<KernelCounts>,
}

pub(super) struct Written {
    pub(super) by_calls: u64,
    /// Counted as pages become dirty, so the device may not have it yet.
    pub(super) to_storage: u64,
}

impl Evidence {
    /// Without what the command has printed.
    fn kernel_counts(&self) -> Option<KernelCounts> {
        let mut counts = self.kernel?;
        counts.calls.written = counts.calls.written.saturating_sub(self.printed.bytes);
        Some(counts)
    }

    pub(super) fn written(&self) -> Option<Written> {
        let KernelCounts { calls, storage } = self.kernel_counts()?;
        Some(Written { by_calls: calls.written, to_storage: storage.written })
    }

    /// Per operation, they show how much a program amplifies its work.
    pub(super) fn counts(&self) -> Vec<Count> {
        let Some(KernelCounts { calls, storage }) = self.kernel_counts() else { return Vec::new() };
        let all = [
            ("io/calls_read", calls.read),
            ("io/calls_written", calls.written),
            ("io/storage_read", storage.read),
            ("io/storage_written", storage.written),
        ];
        all.map(|(name, bytes)| Count::new(name, Ok(bytes as f64), "B")).into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Directions {
    read: u64,
    written: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct KernelCounts {
    /// Through `read` and `write` and their kin. This sees DAX and tmpfs, but pipes too.
    calls: Directions,
    /// To and from block devices. This sees asynchronous and mapped I/O.
    storage: Directions,
}

impl KernelCounts {
    pub(super) fn own() -> Option<Self> {
        let io = procfs::process::Process::myself().ok()?.io().ok()?;
        Some(Self {
            calls: Directions { read: io.rchar, written: io.wchar },
            storage: Directions { read: io.read_bytes, written: io.write_bytes },
        })
    }

    pub(super) fn since(self, earlier: Self) -> Self {
        let minus = |a: Directions, b: Directions| Directions {
            read: a.read.saturating_sub(b.read),
            written: a.written.saturating_sub(b.written),
        };
        Self {
            calls: minus(self.calls, earlier.calls),
            storage: minus(self.storage, earlier.storage),
        }
    }
}

/// `words` are the command's, in which fio may be told where to put its report.
pub(super) fn attribute(
    sampled: Sampled,
    wanted: Bytes,
    words: &[String],
    evidence: &Evidence,
) -> Measurement {
    if let Bytes::Given(bytes) = wanted {
        let moved = Moved {
            source: "option",
            bytes: Some(bytes),
            bytes_with_ramp: Some(bytes),
            ..Moved::default()
        };
        return Measurement::new(sampled, Some(moved), None);
    }
    let from_fio = || {
        let in_file = || Reported::find(&output_file(words, evidence.started)?);
        Reported::find(&evidence.printed.kept).or_else(in_file)
    };
    if let Some(reported) = (wanted == Bytes::Found).then(from_fio).flatten() {
        return reported.into_measurement(sampled);
    }
    let (moved, note) = match evidence.kernel_counts() {
        Some(counts) => from_kernel(counts, wanted),
        None => {
            (None, "this kernel has no I/O counters; give `--bytes`, or `bytes` in a config".into())
        }
    };
    Measurement { note, ..Measurement::new(sampled, moved, None) }
}

/// The file of fio's `--output`, if this run wrote it.
fn output_file(words: &[String], started: SystemTime) -> Option<Vec<u8>> {
    let words: Vec<_> = words
        .iter()
        .flat_map(|word| {
            [word.clone()]
                .into_iter()
                .chain(shlex::split(word).filter(|all| all.len() > 1).into_iter().flatten())
        })
        .collect();
    let joined = words.iter().rev().find_map(|word| word.strip_prefix("--output="));
    let path = joined.or_else(|| {
        words.windows(2).rev().find(|pair| pair[0] == "--output").map(|pair| pair[1].as_str())
    })?;
    let metadata = std::fs::metadata(path).ok().filter(|metadata| metadata.is_file())?;
    // File times come from a coarser clock.
    (metadata.modified().ok()? + Duration::from_millis(20) >= started).then_some(())?;
    let mut bytes = Vec::new();
    File::open(path).ok()?.take(MAX_OUTPUT_BYTES).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

/// A copy reads what it writes, and `dd` reads /dev/zero, so the two directions
/// are added only on request.
fn from_kernel(counts: KernelCounts, wanted: Bytes) -> (Option<Moved>, String) {
    let is_loud = |seen: Directions| match wanted {
        Bytes::Read => seen.read >= NOISE.read,
        Bytes::Written => seen.written >= NOISE.written,
        _ => seen.read >= NOISE.read || seen.written >= NOISE.written,
    };
    let sources = [
        (counts.calls, ["kernel-read", "kernel-written", "kernel-both"]),
        (counts.storage, ["storage-read", "storage-written", "storage-both"]),
    ];
    // Where both saw it, the calls are the program's bytes and the rest is amplification.
    let Some((Directions { read, written }, names)) =
        sources.into_iter().find(|(seen, _)| is_loud(*seen))
    else {
        return (
            None,
            "the kernel counted next to no I/O (it cannot see mapped PM); give `--bytes`, or `bytes` or `operations` in a config".into(),
        );
    };
    let (source, bytes) = match wanted {
        Bytes::ReadAndWritten => (names[2], read + written),
        Bytes::Read => (names[0], read),
        Bytes::Found if read > written + written / 20 + NOISE.read || written < NOISE.written => {
            (names[0], read)
        }
        _ => (names[1], written),
    };
    let mut note = String::new();
    if wanted == Bytes::Found && read >= NOISE.read && read.min(written) > bytes / 10 {
        let (read, written) = (format_size_roughly(read), format_size_roughly(written));
        note = format!(
            "it read {read} and wrote {written}, and only one of the two is counted; `--count both` adds them"
        );
    }
    let moved = Moved {
        source,
        bytes: Some(bytes),
        read_bytes: Some(read),
        write_bytes: Some(written),
        bytes_with_ramp: Some(bytes),
        ..Moved::default()
    };
    (Some(moved), note)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_larger_direction_counts_and_noise_does_not() {
        let counted = |calls: [u64; 2], storage: [u64; 2], wanted| {
            let directions =
                |[read, written]: [u64; 2]| Directions { read: read * KIB, written: written * KIB };
            let (moved, _) = from_kernel(
                KernelCounts { calls: directions(calls), storage: directions(storage) },
                wanted,
            );
            moved.map(|moved| (moved.source, moved.bytes.unwrap() / KIB))
        };
        assert_eq!(
            counted([8200, 8192], [0, 30_000], Bytes::Found),
            Some(("kernel-written", 8192))
        );
        assert_eq!(counted([90_000, 8192], [0, 0], Bytes::Found), Some(("kernel-read", 90_000)));
        assert_eq!(
            counted([8200, 8192], [0, 0], Bytes::ReadAndWritten),
            Some(("kernel-both", 16_392))
        );
        assert_eq!(counted([20, 1], [0, 4096], Bytes::Found), Some(("storage-written", 4096)));
        assert_eq!(counted([20, 1], [100, 4], Bytes::Found), None);
        assert_eq!(counted([9000, 1], [0, 0], Bytes::Written), None);
    }
}
