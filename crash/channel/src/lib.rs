//! The memory that pmbench shares with every process of a traced program: settings, a lock, and a
//! ring of messages.
//!
//! # Invariants
//!
//! - Both ends come from one build, so the layout has no version.
//! - The traced program can overwrite this memory by mistake, so the reader treats a malformed
//!   message as an error, and never trusts it.

mod files;
mod forks;
mod message;
mod reads;
#[cfg(test)]
mod tests;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

pub use files::{FileAction, FileStatus, FileTable, Inode, MAX_FILES};
pub use forks::{Forks, MAX_PROGRAMS, Program, SOCKET_PATH_BYTES};
pub use message::{Kind, MODULE_SHIFT, Message, Messages, Writing};
pub use reads::{ReadFilter, WantedLines};

/// It holds the path of the channel.
pub const VARIABLE: &str = "PMBENCH_CHANNEL";
/// With these, PMDK takes any file for PM whose caches need flushing, and does without `movdir64b`,
/// which the tracer cannot follow.
pub const PMDK_SETTINGS: [(&str, &str); 4] = [
    ("PMEM_MOVDIR64B", "0"),
    ("PMEM_IS_PMEM_FORCE", "1"),
    ("PMEM_NO_FLUSH", "0"),
    ("PMEM2_FORCE_GRANULARITY", "CACHE_LINE"),
];
/// Without it, AddressSanitizer refuses to start behind another library.
pub const ASAN_SETTING: (&str, &str) = ("ASAN_OPTIONS", "verify_asan_link_order=0");
/// The most data of one message.
pub const MAX_BYTES: usize = 4096;
const RING_WORDS: usize = 1 << 19;

/// All zeroes are an empty channel.
#[repr(C)]
pub struct Channel {
    pub settings: Settings,
    pub forks: Forks,
    pub lock: Lock,
    writer: Writer,
    /// How many words pmbench has dealt with.
    tail: CachePadded<AtomicU64>,
    pub reads: ReadFilter,
    pub files: FileTable,
    ring: [AtomicU64; RING_WORDS],
}

#[repr(C, align(128))]
struct CachePadded<T>(T);

#[repr(C)]
pub struct Settings {
    /// The process that empties the ring.
    pub reader: AtomicU32,
    /// Reads, synchronization and untraced changes too.
    pub is_detailed: AtomicBool,
    /// The program waits after it has mapped or changed a file, so that pmbench can look at that.
    pub waits: AtomicBool,
    /// Other files that are opened for reading are reported too.
    pub reports_opens: AtomicBool,
    /// Leaves every instruction on the fault path.
    pub never_patches: AtomicBool,
    /// Seeds the pauses that make threads interleave differently; 0 for none.
    pub pauses: AtomicU64,
}

/// The state of the lock around every access and its message. The tracer has the protocol.
#[repr(C, align(128))]
pub struct Lock {
    pub holder: AtomicU32,
    pub biased_owner: AtomicU32,
    pub is_biased_owner_inside: AtomicBool,
    pub is_shared: AtomicBool,
    /// The thread of the last message.
    pub speaker: AtomicU32,
    /// How many numbers were given to threads, and to stacks and modules.
    pub threads: AtomicU32,
    pub definitions: AtomicU32,
}

#[repr(C, align(128))]
struct Writer {
    head: AtomicU64,
    /// An earlier `tail`, which spares a look at the reader's cache line.
    known_tail: AtomicU64,
}

impl Channel {
    /// Whether a thread holds the lock. One that was killed then may not have sent its last store.
    pub fn is_locked(&self) -> bool {
        self.lock.holder.load(Relaxed) != 0 || self.lock.is_biased_owner_inside.load(Relaxed)
    }

    /// For the next command, while no process uses the channel. Stacks keep their numbers. The ring
    /// starts over, since its first pages are the ones that exist already.
    pub fn reset(&self) {
        let Lock {
            holder, biased_owner, is_biased_owner_inside, is_shared, speaker, threads, ..
        } = &self.lock;
        [holder, biased_owner, speaker, threads].iter().for_each(|it| it.store(0, Relaxed));
        [is_biased_owner_inside, is_shared].iter().for_each(|it| it.store(false, Relaxed));
        let positions = [&self.writer.head, &self.writer.known_tail, &self.tail.0];
        positions.iter().for_each(|it| it.store(0, Release));
    }

    /// For the holder of the lock. `data` gives each word of the message's bytes. False if the ring is full.
    #[inline(always)]
    pub fn try_send(&self, message: Message<()>, data: impl Fn(usize) -> u64) -> bool {
        let (head, words) = (self.writer.head.load(Relaxed), message.data_words());
        let end = head.wrapping_add(2 + words as u64);
        let is_full = || end.wrapping_sub(self.writer.known_tail.load(Relaxed)) > RING_WORDS as u64;
        if is_full() {
            self.writer.known_tail.store(self.tail.0.load(Acquire), Relaxed);
            if is_full() {
                return false;
            }
        }
        let put = |at: usize, word| {
            self.ring[(head as usize).wrapping_add(at) % RING_WORDS].store(word, Relaxed)
        };
        put(0, message.first_word());
        put(1, message.argument);
        (0..words).for_each(|at| put(2 + at, data(at)));
        self.writer.head.store(end, Release);
        true
    }

    /// Whether pmbench has dealt with every message.
    pub fn is_empty(&self) -> bool {
        self.tail.0.load(Acquire) == self.writer.head.load(Acquire)
    }

    /// Gives the waiting messages to `take`, in batches, and returns their size in bytes.
    /// `take` must take all of a batch, or fail. `buffer` is only there to be used again.
    pub fn receive<E>(
        &self,
        buffer: &mut Vec<[u8; 8]>,
        mut take: impl FnMut(&mut Messages) -> Result<(), E>,
    ) -> Result<usize, E> {
        // It stays in the cache, and the writer gets its room back early.
        const BATCH_WORDS: usize = 4096;
        let (first, head) = (self.tail.0.load(Relaxed), self.writer.head.load(Acquire));
        let mut tail = first;
        let mut is_garbled = head.checked_sub(first).is_none_or(|words| words > RING_WORDS as u64);
        while tail < head && !is_garbled {
            let (start, words) =
                (tail as usize % RING_WORDS, BATCH_WORDS.min((head - tail) as usize));
            let (front, wrapped) =
                (words.min(RING_WORDS - start), (start + words).saturating_sub(RING_WORDS));
            buffer.clear();
            for part in [&self.ring[start..start + front], &self.ring[..wrapped]] {
                buffer.extend(part.iter().map(|word| word.load(Relaxed).to_le_bytes()));
            }
            let mut messages = Messages::new(buffer);
            take(&mut messages)?;
            // The writer moves the head by whole messages only, and any message fits a batch.
            is_garbled = messages.words_left() == words;
            tail += (words - messages.words_left()) as u64;
            self.tail.0.store(tail, Release);
        }
        if is_garbled {
            self.tail.0.store(head, Release);
            take(&mut Messages::garbled())?;
        }
        Ok((tail - first) as usize * 8)
    }
}
