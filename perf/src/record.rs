//! The records of a ring buffer, as `perf_event_open(2)` lays them out.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use nix::libc;
use nix::sys::stat::makedev;
use perf_event_open_sys::bindings as abi;

use crate::{Event, Mapping, SampledQuantity, Task};

/// The sixteen general ones, in the kernel's numbers.
pub(crate) const REGISTERS: u64 = 0xff_00ff;

/// From `rax` to `r15`, in the order of their encoding.
pub type Registers = [u64; 16];

pub struct Record {
    pub task: Task,
    pub time_ns: u64,
    pub body: Body,
}

pub enum Body {
    Sample(Sample),
    Map(Mapping),
    Name {
        name: String,
        is_exec: bool,
    },
    Start {
        parent: Task,
    },
    Exit,
    /// Found no room in a ring buffer, or were damaged there.
    Overflow(u64),
    /// Lost by the CPU.
    Dropped(u64),
    Throttle,
}

/// Why some words give no [`Record`].
#[derive(Debug, PartialEq, Eq)]
pub enum Unread {
    /// Its kind says nothing to us.
    OtherKind,
    Damaged,
}

pub struct Sample {
    pub meaning: SampledQuantity,
    pub period: u64,
    pub is_user: bool,
    pub ip: u64,
    /// Otherwise, `ip` is that of the instruction after.
    pub is_exact: bool,
    pub address: u64,
    pub physical: u64,
    /// `None` for a 32-bit program.
    pub registers: Option<Registers>,
    /// The address that was interrupted, and then those of its callers.
    pub kernel_stack: Vec<u64>,
    data_source: u64,
}

impl Sample {
    /// Whether IBS has tagged a load or a store.
    pub fn is_access(&self) -> bool {
        self.data_source & u64::from(abi::PERF_MEM_OP_LOAD | abi::PERF_MEM_OP_STORE) != 0
    }

    /// Whether IBS has tagged a load that memory served.
    pub fn is_miss(&self) -> bool {
        let levels = (self.data_source >> abi::PERF_MEM_LVL_SHIFT) as u32;
        let number = (self.data_source >> abi::PERF_MEM_LVLNUM_SHIFT) as u32 & 0xf;
        let ram =
            abi::PERF_MEM_LVL_LOC_RAM | abi::PERF_MEM_LVL_REM_RAM1 | abi::PERF_MEM_LVL_REM_RAM2;
        let memories =
            [abi::PERF_MEM_LVLNUM_RAM, abi::PERF_MEM_LVLNUM_PMEM, abi::PERF_MEM_LVLNUM_CXL];
        self.data_source & u64::from(abi::PERF_MEM_OP_LOAD) != 0
            && (levels & ram != 0 || memories.contains(&number))
    }
}

fn halves(word: u64) -> (u32, u32) {
    (word as u32, (word >> 32) as u32)
}

fn task(word: u64) -> Task {
    Task { pid: word as i32, tid: (word >> 32) as i32 }
}

fn text(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).take_while(|&byte| byte != 0).collect()
}

impl Record {
    pub fn parse(words: &[u64], event: &Event) -> Result<Self, Unread> {
        let (header, rest) = words.split_first().ok_or(Unread::Damaged)?;
        let (kind, flags) = (*header as u32, u32::from((header >> 32) as u16));
        let record = match kind {
            abi::PERF_RECORD_SAMPLE => Self::sample(rest, flags, event),
            abi::PERF_RECORD_MMAP2
            | abi::PERF_RECORD_COMM
            | abi::PERF_RECORD_FORK
            | abi::PERF_RECORD_EXIT
            | abi::PERF_RECORD_LOST
            | abi::PERF_RECORD_LOST_SAMPLES
            | abi::PERF_RECORD_THROTTLE => Self::notice(kind, rest, flags),
            _ => return Err(Unread::OtherKind),
        };
        record.ok_or(Unread::Damaged)
    }

    /// Stands in for a damaged record, so that the report counts it as lost.
    pub(crate) fn damaged() -> Self {
        Self { task: task(0), time_ns: 0, body: Body::Overflow(1) }
    }

    /// Any record but a sample. Each ends in its sender and its time.
    fn notice(kind: u32, words: &[u64], flags: u32) -> Option<Self> {
        let (fields, &[sender, time_ns]) = words.split_last_chunk()?;
        let (task, body) = match (kind, fields) {
            (
                abi::PERF_RECORD_MMAP2,
                &[ids, start, bytes, offset, device, inode, _, modes, ref path @ ..],
            ) => {
                let ((major, minor), (protection, sharing)) = (halves(device), halves(modes));
                let mapping = Mapping {
                    addresses: start..start.saturating_add(bytes),
                    offset,
                    file: (makedev(major.into(), minor.into()), inode),
                    path: OsString::from_vec(text(path)).into(),
                    is_shared: sharing as i32 & libc::MAP_SHARED != 0,
                    is_code: protection as i32 & libc::PROT_EXEC != 0,
                };
                (task(ids), Body::Map(mapping))
            }
            (abi::PERF_RECORD_COMM, &[ids, ref name @ ..]) => {
                let name = String::from_utf8_lossy(&text(name)).into();
                (
                    task(ids),
                    Body::Name { name, is_exec: flags & abi::PERF_RECORD_MISC_COMM_EXEC != 0 },
                )
            }
            (abi::PERF_RECORD_FORK | abi::PERF_RECORD_EXIT, &[pids, tids, _]) => {
                let ((pid, ppid), (tid, ptid)) = (halves(pids), halves(tids));
                let parent = Task { pid: ppid as i32, tid: ptid as i32 };
                let body =
                    if kind == abi::PERF_RECORD_FORK { Body::Start { parent } } else { Body::Exit };
                (Task { pid: pid as i32, tid: tid as i32 }, body)
            }
            (abi::PERF_RECORD_LOST, &[_, lost]) => (task(sender), Body::Overflow(lost)),
            (abi::PERF_RECORD_LOST_SAMPLES, &[lost]) => (task(sender), Body::Dropped(lost)),
            (abi::PERF_RECORD_THROTTLE, _) => (task(sender), Body::Throttle),
            _ => return None,
        };
        Some(Self { task, time_ns, body })
    }

    fn sample(words: &[u64], flags: u32, event: &Event) -> Option<Self> {
        let (&[ip, ids, time_ns], mut rest) = words.split_first_chunk()?;
        let has = |field: u32| event.attributes.sample_type & u64::from(field) != 0;
        let field = |rest: &mut &[u64], field| {
            if has(field) { rest.split_off_first().copied() } else { Some(0) }
        };
        let address = field(&mut rest, abi::PERF_SAMPLE_ADDR)?;
        let depth = field(&mut rest, abi::PERF_SAMPLE_CALLCHAIN)?;
        let mut kernel_stack = rest.split_off(..usize::try_from(depth).ok()?)?.to_vec();
        // The highest numbers are no addresses, but say whose stack follows.
        kernel_stack.retain(|&entry| entry < abi::PERF_CONTEXT_MAX);
        let mut registers = None;
        let kind = field(&mut rest, abi::PERF_SAMPLE_REGS_USER)?;
        if kind != u64::from(abi::PERF_SAMPLE_REGS_ABI_NONE) {
            let values = rest.split_off(..16)?;
            // The kernel's order is ax, bx, cx, dx, si, di, bp, sp.
            let order = [0, 2, 3, 1, 7, 6, 4, 5, 8, 9, 10, 11, 12, 13, 14, 15];
            registers = (kind == u64::from(abi::PERF_SAMPLE_REGS_ABI_64))
                .then(|| order.map(|at| values[at]));
        }
        let sample = Sample {
            meaning: event.meaning,
            period: event.period,
            is_user: flags & abi::PERF_RECORD_MISC_CPUMODE_MASK == abi::PERF_RECORD_MISC_USER,
            ip,
            is_exact: flags & abi::PERF_RECORD_MISC_EXACT_IP != 0,
            address,
            registers,
            kernel_stack,
            data_source: field(&mut rest, abi::PERF_SAMPLE_DATA_SRC)?,
            physical: field(&mut rest, abi::PERF_SAMPLE_PHYS_ADDR)?,
        };
        Some(Self { task: task(ids), time_ns, body: Body::Sample(sample) })
    }
}
