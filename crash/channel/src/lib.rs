//! The memory that pmbench shares with every process of a traced program: settings,
//! a lock, and a ring of messages. Both ends come from one build, so it has no version.

mod message;
#[cfg(test)]
mod tests;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

pub use message::{Kind, MODULE_SHIFT, Message, Messages};

/// It holds the path of the channel.
pub const VARIABLE: &str = "PMBENCH_CHANNEL";
/// With these, PMDK takes any file for PM whose caches need flushing.
pub const PMDK_SETTINGS: [(&str, &str); 3] = [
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
    pub lock: Lock,
    writer: Writer,
    /// How many words pmbench has dealt with.
    tail: Apart<AtomicU64>,
    ring: [AtomicU64; RING_WORDS],
}

#[repr(C, align(128))]
struct Apart<T>(T);

#[repr(C)]
pub struct Settings {
    /// The absolute path of the PM file, up to a zero.
    pool: [AtomicU8; MAX_BYTES],
    /// The process that empties the ring.
    pub reader: AtomicU32,
    /// Reads and synchronization too, and the program waits after it has mapped the file.
    pub is_detailed: AtomicBool,
    /// Leaves every instruction on the fault path.
    pub never_patches: AtomicBool,
    /// Seeds the pauses that make threads interleave differently; 0 for none.
    pub pauses: AtomicU64,
}

/// The state of the lock around every access and its message. The tracer has the protocol.
#[repr(C, align(128))]
pub struct Lock {
    pub holder: AtomicU32,
    pub favourite: AtomicU32,
    pub is_favourite_inside: AtomicBool,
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

impl Settings {
    /// It must be shorter than [`MAX_BYTES`].
    pub fn set_pool(&self, path: &[u8]) {
        self.pool[..MAX_BYTES - 1].iter().zip(path).for_each(|(to, &byte)| to.store(byte, Relaxed));
    }

    /// The path ends at a zero.
    pub fn pool(&self) -> &[AtomicU8; MAX_BYTES] {
        &self.pool
    }
}

impl Channel {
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
