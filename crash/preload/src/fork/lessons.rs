//! What the children of a fork server have worked out, in memory that they share with it. They have
//! its addresses, so it can do the same once, for all later children.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::sys::raw;
use crate::tracer::Tracer;

const WORDS: usize = 1 << 22;
const ACCESS: u64 = 0;
const BLOCK: u64 = 1;
const STACK: u64 = 2;

/// Its first word is the number of those that follow. A lesson is its kind, a number, the count of
/// its addresses, and those.
static LOG: OnceLock<&[AtomicU64]> = OnceLock::new();
static IS_TEACHING: AtomicBool = AtomicBool::new(false);

pub(crate) enum Discovery<'a> {
    /// The instruction there needs a trampoline.
    Access(u64),
    /// The block there needs no trap.
    Block(u64),
    /// pmbench knows this stack by that number.
    Stack { number: u32, addresses: &'a [u64] },
}

/// The server's end.
pub(super) struct Reader {
    log: &'static [AtomicU64],
    read_words: usize,
}

pub(super) fn start_teaching() {
    IS_TEACHING.store(true, Relaxed);
}

/// For the holder of the lock. It does nothing outside a server's children, or if the log is full.
pub(crate) fn teach(lesson: Discovery) {
    let Some([used, log @ ..]) = LOG.get().copied().filter(|_| IS_TEACHING.load(Relaxed)) else {
        return;
    };
    let (kind, number, addresses) = match &lesson {
        Discovery::Access(address) => (ACCESS, 0, std::slice::from_ref(address)),
        Discovery::Block(address) => (BLOCK, 0, std::slice::from_ref(address)),
        Discovery::Stack { number, addresses } => (STACK, *number, *addresses),
    };
    let header = [kind, number.into(), addresses.len() as u64];
    let start = used.load(Relaxed) as usize;
    let end = start + header.len() + addresses.len();
    let Some(room) = log.get(start..end) else { return };
    for (slot, &word) in room.iter().zip(header.iter().chain(addresses)) {
        slot.store(word, Relaxed);
    }
    used.store(end as u64, Release);
}

impl Reader {
    pub(super) fn new() -> Option<Self> {
        let start = raw::fresh_shared_memory(8 * WORDS as u64)?;
        // SAFETY: that memory is aligned, full of zeroes, and never unmapped.
        let log = unsafe { std::slice::from_raw_parts(start as *const AtomicU64, WORDS) };
        Some(Self { log: LOG.get_or_init(|| log), read_words: 0 })
    }

    /// It allocates.
    pub(super) fn catch_up(&mut self, tracer: &mut Tracer) {
        let used = self.log[0].load(Acquire) as usize;
        let new = self.log[1..].get(self.read_words..used).unwrap_or_default();
        let words = Vec::from_iter(new.iter().map(|word| word.load(Relaxed)));
        self.read_words += words.len();
        let mut rest = &words[..];
        while let [kind, number, count, more @ ..] = rest {
            let Some((addresses, later)) = more.split_at_checked(*count as usize) else { return };
            match (*kind, addresses) {
                (ACCESS, &[address]) if tracer.code.has(address) => {
                    // SAFETY: that instruction has faulted in a child, which has the same code there.
                    unsafe { tracer.code.route(address, true, tracer.channel) };
                }
                (BLOCK, &[address]) => tracer.code.retire_block(address),
                (STACK, _) => tracer.learn_stack(*number as u32, addresses),
                _ => {}
            }
            rest = later;
        }
    }
}
