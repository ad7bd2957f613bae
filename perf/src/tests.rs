//! Random records through a ring, whole and damaged. They are laid out field by field as
//! `perf_event_open(2)` has them, with its numbers.

use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use nix::sys::stat::{major, minor};

use crate::*;

/// The words of `data_head` and `data_tail`, and the first of the data.
const HEAD: usize = 128;
const TAIL: usize = 129;
const DATA: usize = 512;
const DATA_WORDS: usize = 1024;

#[derive(Default)]
struct Fields(Vec<u8>);

impl Fields {
    fn word(&mut self, value: u64) -> u64 {
        self.0.extend(value.to_ne_bytes());
        value
    }

    fn half(&mut self, value: u32) -> u32 {
        self.0.extend(value.to_ne_bytes());
        value
    }

    fn task(&mut self, random: &mut Rng) -> Task {
        let pid = self.half(random.u32(..1 << 22)) as i32;
        let tid = self.half(random.u32(..1 << 22)) as i32;
        Task { pid, tid }
    }

    /// It ends in a zero, and is padded to a word.
    fn text(&mut self, random: &mut Rng) -> String {
        let text = String::from_iter((0..random.usize(..30)).map(|_| random.alphanumeric()));
        self.0.extend(text.bytes().chain([0]));
        self.0.resize(self.0.len().next_multiple_of(8), 0);
        text
    }

    fn with_header(self, kind: u32, misc: u16) -> Vec<u64> {
        let size = 8 + self.0.len() as u16;
        let header = [&kind.to_ne_bytes()[..], &misc.to_ne_bytes(), &size.to_ne_bytes()].concat();
        let bytes = [header, self.0].concat();
        bytes.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word)).collect()
    }
}

fn random_event(random: &mut Rng) -> Event {
    let meanings = [
        SampledQuantity::Time,
        SampledQuantity::Stores,
        SampledQuantity::Misses,
        SampledQuantity::Operations,
    ];
    let mut event =
        Event::new(random.choice(meanings).unwrap(), 0, 0, 97, [0].into_iter().collect());
    for addition in
        [Event::with_physical_addresses, Event::with_registers, Event::with_kernel_stacks]
    {
        if random.bool() {
            event = addition(event);
        }
    }
    event
}

/// All that a record says.
fn describe(Record { task, time_ns, body }: &Record) -> String {
    let body = match body {
        Body::Sample(it) => {
            let flags = [it.is_user, it.is_exact, it.is_access()];
            let numbers = [it.ip, it.address, it.physical];
            format!("sample {numbers:?} {flags:?} {:?} {:?}", it.registers, it.kernel_stack)
        }
        Body::Map(Mapping {
            addresses,
            offset,
            file: (device, inode),
            path,
            is_shared,
            is_code,
        }) => {
            let numbers = [*offset, major(*device), minor(*device), *inode];
            let path = path.as_os_str().as_bytes().escape_ascii();
            format!("map {addresses:?} {numbers:?} {path} {is_shared} {is_code}")
        }
        Body::Name { name, is_exec } => format!("name {name} {is_exec}"),
        Body::Start { parent } => format!("start {parent:?}"),
        Body::Exit => "exit".into(),
        Body::Overflow(lost) => format!("overflow {lost}"),
        Body::Dropped(lost) => format!("dropped {lost}"),
        Body::Throttle => "throttle".into(),
    };
    format!("{task:?} {time_ns} {body}")
}

fn random_sample(random: &mut Rng, event: &Event) -> (Vec<u64>, String) {
    let has = |bit: u32| event.attributes.sample_type >> bit & 1 == 1;
    let mut fields = Fields::default();
    let ip = fields.word(random.u64(..));
    let task = fields.task(random);
    let time_ns = fields.word(random.u64(..));
    let address = if has(3) { fields.word(random.u64(..)) } else { 0 };
    let mut stack = Vec::new();
    if has(5) {
        let entries = fields.word(random.u64(..4));
        if entries > 0 {
            // The mark for a stack of the kernel.
            fields.word(-128_i64 as u64);
            stack.extend((1..entries).map(|_| fields.word(random.u64(..1 << 63))));
        }
    }
    // No registers, those of a 32-bit program, or those of a 64-bit one.
    let abi = if has(12) { fields.word(random.u64(..3)) } else { 0 };
    let mut registers = None;
    if abi != 0 {
        let [ax, bx, cx, dx, si, di, bp, sp] = [(); 8].map(|()| fields.word(random.u64(..)));
        let high = [(); 8].map(|()| fields.word(random.u64(..)));
        registers = (abi == 2).then(|| [[ax, cx, dx, bx, sp, bp, si, di], high].concat());
    }
    // No access, a load, or a store.
    let source = if has(15) { fields.word(random.choice([1, 2, 4]).unwrap()) } else { 1 };
    let physical = if has(19) { fields.word(random.u64(..)) } else { 0 };
    let (is_user, is_exact) = (random.bool(), random.bool());
    let misc = if is_user { 2 } else { 1 } | u16::from(is_exact) << 14;
    let (numbers, flags) = ([ip, address, physical], [is_user, is_exact, source != 1]);
    let described =
        format!("{task:?} {time_ns} sample {numbers:?} {flags:?} {registers:?} {stack:?}");
    (fields.with_header(9, misc), described)
}

/// With what [`describe`] should say of it, unless its kind is passed over.
fn random_record(random: &mut Rng, event: &Event) -> (Vec<u64>, Option<String>) {
    let kind = random.choice([2, 3, 4, 5, 6, 7, 9, 9, 10, 13, 17]).unwrap();
    let (mut fields, mut misc) = (Fields::default(), 0);
    let (subject, body) = match kind {
        9 => {
            let (words, described) = random_sample(random, event);
            return (words, Some(described));
        }
        10 => {
            let task = fields.task(random);
            let [start, bytes, offset] = [(); 3].map(|()| fields.word(random.u64(..1 << 47)));
            let [major, minor] = [(); 2].map(|()| u64::from(fields.half(random.u32(..1 << 12))));
            let [inode, _generation] = [(); 2].map(|()| fields.word(random.u64(..)));
            let is_code = fields.half(random.u32(..8)) >= 4;
            let is_shared = fields.half(random.u32(1..=2)) == 1;
            let path = fields.text(random);
            let (addresses, numbers) = (start..start + bytes, [offset, major, minor, inode]);
            (
                Some(task),
                Some(format!("map {addresses:?} {numbers:?} {path} {is_shared} {is_code}")),
            )
        }
        3 => {
            let task = fields.task(random);
            misc = u16::from(random.bool()) << 13;
            (Some(task), Some(format!("name {} {}", fields.text(random), misc != 0)))
        }
        4 | 7 => {
            let [pid, ppid, tid, ptid] =
                [(); 4].map(|()| fields.half(random.u32(..1 << 22)) as i32);
            fields.word(random.u64(..));
            let parent = Task { pid: ppid, tid: ptid };
            let body = if kind == 4 { "exit".into() } else { format!("start {parent:?}") };
            (Some(Task { pid, tid }), Some(body))
        }
        2 => {
            let [_id, lost] = [(); 2].map(|()| fields.word(random.u64(..)));
            (None, Some(format!("overflow {lost}")))
        }
        13 => (None, Some(format!("dropped {}", fields.word(random.u64(..))))),
        _ => {
            let [_time, _id, _stream] = [(); 3].map(|()| fields.word(random.u64(..)));
            (None, (kind == 5).then(|| "throttle".into()))
        }
    };
    let sender = fields.task(random);
    let time_ns = fields.word(random.u64(..));
    let described = body.map(|body| format!("{:?} {time_ns} {body}", subject.unwrap_or(sender)));
    (fields.with_header(kind, misc), described)
}

/// The records start anywhere, so they may wrap round the ring, and its positions round 64 bits.
fn ring_of(random: &mut Rng, words: &[u64]) -> Vec<AtomicU64> {
    let ring = Vec::from_iter((0..DATA + DATA_WORDS).map(|_| AtomicU64::new(0)));
    let tail = (8 * random.u64(..1024)).wrapping_sub(4096);
    for (number, &word) in (tail / 8..).zip(words) {
        ring[DATA + number as usize % DATA_WORDS].store(word, Relaxed);
    }
    ring[TAIL].store(tail, Relaxed);
    ring[HEAD].store(tail.wrapping_add(8 * words.len() as u64), Relaxed);
    ring
}

fn read_all(ring: &[AtomicU64], event: &Event) -> Vec<Result<String, Unread>> {
    let mut all = Vec::new();
    drain(ring, |words| {
        assert!(all.len() <= DATA_WORDS && words.len() <= DATA_WORDS, "more than the ring holds");
        all.push(Record::parse(words, event).map(|record| describe(&record)));
    });
    assert_eq!(ring[TAIL].load(Relaxed), ring[HEAD].load(Relaxed));
    all
}

#[test]
fn records_say_what_was_laid_out() {
    let mut random = Rng::with_seed(1);
    for _ in 0..500 {
        let event = random_event(&mut random);
        let (words, expected): (Vec<_>, Vec<_>) =
            (0..random.usize(..20)).map(|_| random_record(&mut random, &event)).unzip();
        let expected = Vec::from_iter(expected.into_iter().map(|it| it.ok_or(Unread::OtherKind)));
        assert_eq!(read_all(&ring_of(&mut random, &words.concat()), &event), expected);
    }
}

#[test]
fn a_sample_that_is_cut_short_is_damaged() {
    let mut random = Rng::with_seed(2);
    for _ in 0..200 {
        let event = random_event(&mut random);
        let (words, _) = random_sample(&mut random, &event);
        for end in 0..words.len() {
            assert_eq!(Record::parse(&words[..end], &event).err(), Some(Unread::Damaged));
        }
    }
}

#[test]
fn a_damaged_ring_is_emptied_and_gives_no_more_than_it_holds() {
    let (mut random, mut damaged) = (Rng::with_seed(3), 0);
    for _ in 0..2000 {
        let event = random_event(&mut random);
        let mut records = Vec::from_iter((0..8).map(|_| random_record(&mut random, &event).0));
        let record = &mut records[random.usize(..8)];
        let word = if random.bool() { 0 } else { random.usize(..record.len()) };
        record[word] ^= if random.bool() { random.u64(..) } else { 1 << random.u32(..64) };
        let all = read_all(&ring_of(&mut random, &records.concat()), &event);
        damaged += usize::from(all.contains(&Err(Unread::Damaged)));
    }
    assert!(damaged > 500, "{damaged}");
}

#[test]
fn a_head_beyond_the_ring_is_not_followed() {
    let mut random = Rng::with_seed(4);
    // Each word is a whole record, so nothing but the head would end them.
    let ring = ring_of(&mut random, &[17 | 8 << 48; DATA_WORDS]);
    ring[HEAD].fetch_add(1 << 62, Relaxed);
    assert_eq!(read_all(&ring, &random_event(&mut random)), [Err(Unread::Damaged)]);
}
