//! The kernel's ring buffer: a page of control words, and the data behind it.

use std::mem::offset_of;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use perf_event_open_sys::bindings::perf_event_mmap_page;

pub(crate) const PAGE_BYTES: usize = 4096;
const HEAD: usize = offset_of!(perf_event_mmap_page, data_head) / 8;
const TAIL: usize = offset_of!(perf_event_mmap_page, data_tail) / 8;

/// Hands on each new record in one piece, with its header, and frees its room. Where the ring
/// makes no sense, the rest of it is handed on as one record without words.
pub fn drain(ring: &[AtomicU64], mut each: impl FnMut(&[u64])) {
    let data = &ring[PAGE_BYTES / 8..];
    let word = |position: u64| data[(position / 8) as usize & (data.len() - 1)].load(Relaxed);
    let (head, mut tail) = (ring[HEAD].load(Acquire), ring[TAIL].load(Relaxed));
    let mut record = Vec::new();
    while tail != head {
        let bytes = word(tail) >> 48;
        let waiting_bytes = head.wrapping_sub(tail);
        let is_whole = bytes > 0 && bytes.is_multiple_of(8) && bytes <= waiting_bytes;
        if !is_whole || waiting_bytes > size_of_val(data) as u64 {
            each(&[]);
            break;
        }
        record.clear();
        record.extend((0..bytes / 8).map(|at| word(tail.wrapping_add(8 * at))));
        each(&record);
        tail = tail.wrapping_add(bytes);
    }
    ring[TAIL].store(head, Release);
}
