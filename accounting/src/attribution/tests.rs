//! From a ring buffer to bytes: with the kernel's own samples, and with made-up PEBS and IBS records.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use perf_event_open_sys::bindings as abi;
use pmbench_host::SharedWords;
use pmbench_perf::{Event, Streams, drain};
use tempfile::NamedTempFile;

use super::*;
use crate::{Cpus, Scope, monotonic_ns};

const PERIOD: u64 = 1999;
/// Above `pid_max`, so that the code must come from its file.
const IDS: u64 = 5_000_000 << 32 | 5_000_000;
const CODE: u64 = 0x40_0000;
const POOL: u64 = 0x7f00_0000_0000;
const DRAM: u64 = 0x5500_0000_0000;
const IOMEM: &str = "\
00100000-7fffffff : System RAM
1000000000-1fffffffff : Persistent Memory
  1000000000-17ffffffff : namespace0.0
  1800000000-1fffffffff : dax1.0
    1800000000-1fffffffff : System RAM (kmem)";

const STORE_8: &[u8] = &[0x48, 0x89, 0x10]; // mov [rax], rdx
const STORE_16: &[u8] = &[0xf3, 0x0f, 0x7f, 0x00]; // movdqu [rax], xmm0
const STORE_32: &[u8] = &[0xc5, 0xfe, 0x7f, 0x00]; // vmovdqu [rax], ymm0
const STORE_64: &[u8] = &[0x62, 0xf1, 0xfe, 0x48, 0x7f, 0x00]; // vmovdqu64 [rax], zmm0
const STREAM_16: &[u8] = &[0x66, 0x0f, 0xe7, 0x00]; // movntdq [rax], xmm0
const STREAM_64: &[u8] = &[0x62, 0xf1, 0x7d, 0x48, 0xe7, 0x00]; // vmovntdq [rax], zmm0
const LOAD_32: &[u8] = &[0xc5, 0xfe, 0x6f, 0x00]; // vmovdqu ymm0, [rax]
const ADD_4: &[u8] = &[0xf0, 0x01, 0x10]; // lock add [rax], edx
const FILL: &[u8] = &[0xf3, 0xaa]; // rep stosb
const CLWB: &[u8] = &[0x66, 0x0f, 0xae, 0x30]; // clwb [rax]
const CLWB_RSI: &[u8] = &[0x66, 0x0f, 0xae, 0x36]; // clwb [rsi]
const COPY_POINTER: &[u8] = &[0x48, 0x8d, 0x70, 0x08]; // lea rsi, [rax+8]
const STORE_ELSEWHERE: &[u8] = &[0x48, 0x89, 0x13]; // mov [rbx], rdx
const ADVANCE: &[u8] = &[0x48, 0x83, 0xc0, 0x40]; // add rax, 64
const SFENCE: &[u8] = &[0x0f, 0xae, 0xf8];
const NOP: &[u8] = &[0x90];

/// Plays the kernel, for a process that runs one loop.
struct Machine {
    /// The control page, and one page of data.
    ring: Vec<AtomicU64>,
    event: Event,
    attribution: Attribution,
    sums: BTreeMap<String, Tally>,
    /// Of each instruction of the loop, and of the branch that closes it.
    ips: Vec<u64>,
    _program: NamedTempFile,
}

impl Machine {
    fn new(meaning: SampledQuantity, body: &[&[u8]]) -> Self {
        // A store before the loop is no part of it.
        let mut code = [&[0xff; 7][..], &[0x90; 20], STORE_8].concat();
        let mut ips = Vec::new();
        for instruction in body.iter().chain([&&[0x72, 0][..]]) {
            ips.push(CODE + code.len() as u64);
            code.extend(*instruction);
        }
        *code.last_mut().unwrap() = (ips[0] - CODE).wrapping_sub(code.len() as u64) as u8;
        code.push(0xc3);
        let program = NamedTempFile::new().unwrap();
        std::fs::write(&program, code).unwrap();
        let event = match meaning {
            SampledQuantity::Time => crate::events::timer(true).unwrap(),
            _ => Event::new(meaning, 4, 0, PERIOD, Cpus::from_iter([0])).with_physical_addresses(),
        };
        let (inode, path) =
            (program.as_file().metadata().unwrap().ino(), program.path().to_owned());
        let mut machine = Self {
            ring: Vec::from_iter((0..1024).map(|_| AtomicU64::new(0))),
            event,
            attribution: Attribution::new(Devices::new(&["/pool".into()], IOMEM).unwrap(), &[]),
            sums: BTreeMap::new(),
            ips,
            _program: program,
        };
        machine.put(3, 1 << 13, &[IDS, u64::from_le_bytes(*b"loop\0\0\0\0"), IDS, 1]);
        machine.map(CODE, 5 | 2 << 32, inode, path.to_str().unwrap());
        machine.map(POOL, 3 | 1 << 32, 7, "/pool");
        machine
    }

    fn map(&mut self, start: u64, modes: u64, inode: u64, path: &str) {
        let mut name = path.as_bytes().to_vec();
        name.resize(name.len() / 8 * 8 + 8, 0);
        let name = name.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes));
        let fields = [IDS, start, 1 << 20, 0, 0, inode, 0, modes].into_iter().chain(name);
        self.put(10, 2, &Vec::from_iter(fields.chain([IDS, 1])));
    }

    fn put(&mut self, kind: u64, flags: u64, fields: &[u64]) {
        let bytes = 8 + 8 * fields.len() as u64;
        let head = self.ring[128].load(Relaxed);
        if head + bytes - self.ring[129].load(Relaxed) > 4096 {
            self.read();
        }
        for (at, word) in (head / 8..).zip([kind | flags << 32 | bytes << 48].iter().chain(fields))
        {
            self.ring[512 + at as usize % 512].store(*word, Relaxed);
        }
        self.ring[128].store(head + bytes, Relaxed);
    }

    /// `rest` follows the address.
    fn sample(&mut self, instruction: usize, is_exact: bool, address: u64, rest: &[u64]) {
        let ip = self.ips[instruction + usize::from(!is_exact)];
        self.put(9, 2 | u64::from(is_exact) << 14, &[&[ip, IDS, 2, address], rest].concat());
    }

    fn read(&mut self) -> Tally {
        drain(&self.ring, |words| {
            let entry = self.attribution.enter(&Record::parse(words, &self.event).unwrap());
            if let Some((device, tally)) = entry.and_then(|entry| entry.on_pm) {
                *self.sums.entry(self.attribution.devices.names()[device].clone()).or_default() +=
                    tally;
            }
        });
        self.sums.get("/pool").copied().unwrap_or_default()
    }
}

#[track_caller]
fn assert_close(found: u64, real: u64) {
    assert!(found.abs_diff(real) * 100 <= real, "{found} bytes, where {real} were moved");
}

/// A loop of stores and flushes, of which every 1999th is sampled unless `bias` moves the sample.
fn pebs_bytes(body: &[&[u8]], rounds: u64, bias: impl Fn(usize) -> usize) -> [u64; 2] {
    let counted =
        Vec::from_iter((0..body.len()).filter(|&at| ![ADVANCE, COPY_POINTER].contains(&body[at])));
    [true, false].map(|is_exact| {
        let mut machine = Machine::new(SampledQuantity::Stores, body);
        for event in (PERIOD..rounds * counted.len() as u64).step_by(PERIOD as usize) {
            let at = bias(counted[event as usize % counted.len()]);
            let address = if body[at] == STORE_ELSEWHERE { DRAM } else { POOL + event % 4096 };
            machine.sample(at, is_exact, address, &[0]);
        }
        assert!(machine.ring[128].load(Relaxed) > 4 * 4096, "the ring wraps around");
        let bytes = machine.read().written_bytes;
        assert_eq!(machine.attribution.gaps(), Gaps::default());
        bytes
    })
}

#[test]
fn pebs_counts_each_store_by_its_size_and_only_on_pm() {
    for (body, bytes) in [
        (&[STREAM_16, ADVANCE][..], 16),
        (&[STREAM_64, ADVANCE], 64),
        (&[STORE_8, STORE_ELSEWHERE, STORE_32, ADD_4, ADVANCE], 44),
        (&[STORE_64, STORE_ELSEWHERE, COPY_POINTER, CLWB_RSI, ADVANCE], 64),
        (&[CLWB, ADVANCE], 0),
    ] {
        pebs_bytes(body, 2_000_000, |at| at)
            .into_iter()
            .for_each(|found| assert_close(found, 2_000_000 * bytes));
    }
}

/// The dissertation's loops, where it is off by +11%, +24%, -5% and -90%.
#[test]
fn flushes_do_not_skew_the_bytes_wherever_the_samples_fall() {
    for (store, stores) in [(STORE_8, 8), (STORE_16, 4), (STORE_32, 2), (STORE_64, 1)] {
        for flush in [&[CLWB][..], &[COPY_POINTER, CLWB_RSI]] {
            let body = [&vec![store; stores], flush, &[ADVANCE]].concat();
            let last = body.len() - 2;
            let found = [
                pebs_bytes(&body, 1_000_000, |at| at),
                pebs_bytes(&body, 1_000_000, |at| if at == last { 0 } else { at }),
                pebs_bytes(&body, 1_000_000, |_| last),
            ];
            found.as_flattened().iter().for_each(|&found| assert_close(found, 64_000_000));
        }
    }
}

#[test]
fn ibs_counts_stores_and_the_loads_that_memory_serves() {
    // Operation, level, and level number.
    let source = |operation: u64, level: u64, number: u64| operation | level << 5 | number << 33;
    let [none, load, store] = [1, 2, 4];
    let body = [
        (LOAD_32, source(load, 0x0a, 1)),
        (LOAD_32, source(load, 0x82, 0)),
        (LOAD_32, source(load, 0, 0xe)),
        (STORE_16, source(store, 0x0a, 1)),
        (ADD_4, source(load, 0x0a, 1)),
        (CLWB, source(store, 0, 0)),
        (ADVANCE, source(none, 1, 0xf)),
    ];
    let mut machine = Machine::new(SampledQuantity::Operations, &body.map(|(code, _)| code));
    for event in (PERIOD..7 * 2_000_000).step_by(PERIOD as usize) {
        let at = event as usize % 7;
        machine.sample(at, true, POOL, &[body[at].1, 0]);
    }
    let tally = machine.read();
    assert_close(tally.written_bytes, 20 * 2_000_000);
    assert_close(tally.read_bytes, 64 * 2_000_000);
    assert_eq!(machine.attribution.gaps(), Gaps::default());
}

#[test]
fn each_half_of_a_512_bit_store_counts_for_itself_under_ibs() {
    let mut machine = Machine::new(SampledQuantity::Operations, &[STREAM_64]);
    let store = 4;
    for _ in (PERIOD..2 * 5_000_000).step_by(PERIOD as usize) {
        machine.sample(0, true, POOL, &[store, 0]);
    }
    assert_close(machine.read().written_bytes, 64 * 5_000_000);
}

#[test]
fn the_address_gives_the_device() {
    let mut machine = Machine::new(SampledQuantity::Misses, &[LOAD_32]);
    for (address, physical) in
        [(POOL, 0), (DRAM, 0x20_0000), (DRAM, 0x10_0000_0040), (DRAM, 0x18_0000_0000)]
    {
        machine.sample(0, true, address, &[physical]);
    }
    // A private mapping takes the pool's place.
    machine.map(POOL, 3 | 2 << 32, 7, "/pool");
    machine.sample(0, true, POOL, &[0]);
    machine.read();
    let once = Tally { read_bytes: 32 * PERIOD, ..Tally::default() };
    assert_eq!(
        machine.sums,
        ["/pool", "namespace0.0", "/dev/dax1.0"].map(|name| (name.into(), once)).into()
    );
}

#[test]
fn what_is_missing_is_counted() {
    let mut machine = Machine::new(SampledQuantity::Stores, &[FILL]);
    machine.sample(0, true, POOL, &[0]);
    machine.put(9, 2 | 1 << 14, &[0x1234, IDS, 2, POOL, 0]);
    machine.put(2, 0, &[0, 40, IDS, 3]);
    machine.put(13, 0, &[2, IDS, 3]);
    machine.put(5, 0, &[3, 0, 0, IDS, 3]);
    assert_eq!(machine.read(), Tally::default());
    let gaps = Gaps { lost_samples: 42, throttles: 1, unreadable_samples: 1, unsized_samples: 1 };
    assert_eq!(machine.attribution.gaps(), gaps);
}

#[test]
fn a_timer_sample_counts_for_the_instructions_that_have_just_retired() {
    let seen = |body: &[&[u8]], at: usize, rax: u64, rbx: u64| {
        let mut machine = Machine::new(SampledQuantity::Time, body);
        let mut fields = vec![machine.ips[at], IDS, 2, 2, rax, rbx];
        fields.resize(20, 0);
        machine.put(9, 2, &fields);
        let Tally { write_ns, read_ns, written_bytes, read_bytes } = machine.read();
        assert_eq!(written_bytes + read_bytes, 0);
        [write_ns, read_ns].map(|ns| ns / crate::events::TIMER_NS)
    };
    let (written, read, neither) = ([1, 0], [0, 1], [0, 0]);
    for at in 0..3 {
        assert_eq!(seen(&[STREAM_16, ADVANCE], at, POOL, 0), written);
        assert_eq!(seen(&[ADVANCE, LOAD_32], at, POOL, 0), read);
        assert_eq!(seen(&[LOAD_32, STORE_ELSEWHERE], at, POOL, DRAM), read);
        assert_eq!(seen(&[STREAM_16, ADVANCE], at, DRAM, POOL), neither);
    }
    assert_eq!(seen(&[SFENCE, NOP], 1, 0, POOL + (1 << 20)), written);
    assert_eq!(seen(&[&[STORE_8], &[NOP; 20][..]].concat(), 15, POOL, 0), neither);
}

/// A breakpoint counts exactly, and reports the instruction after, as PEBS may.
#[test]
#[ignore = "needs perf events with hardware breakpoints"]
fn the_kernels_samples_give_the_bytes_that_were_stored() {
    const STORES: u64 = 30_000;
    let pool = NamedTempFile::new().unwrap();
    pool.as_file().set_len(4096).unwrap();
    let words = SharedWords::map(pool.as_file(), 4096).unwrap();
    let mut event = Event::new(
        SampledQuantity::Stores,
        abi::PERF_TYPE_BREAKPOINT,
        0,
        3,
        Cpus::online().unwrap(),
    );
    event.attributes.bp_type = abi::HW_BREAKPOINT_W;
    event.attributes.__bindgen_anon_3.bp_addr = words[1].as_ptr() as u64;
    event.attributes.__bindgen_anon_4.bp_len = 8;
    let mut streams = Streams::default();
    streams.add(&[event], &Scope::Processes(vec![std::process::id() as i32])).unwrap();
    let mut attribution = Attribution::new(Devices::new(&[pool.path().into()], "").unwrap(), &[]);

    // 10,000 records of 40 bytes go round the rings.
    let mut sum = Tally::default();
    for store in 1..=STORES {
        words[1].store(store, Relaxed);
        words[2].store(store, Relaxed);
        if store.is_multiple_of(1000) {
            let entries =
                streams.take(monotonic_ns()).filter_map(|record| attribution.enter(&record)?.on_pm);
            entries.for_each(|(_, tally)| sum += tally);
        }
    }
    assert_close(sum.written_bytes, 8 * STORES);
    assert_eq!((attribution.gaps(), streams.overflows()), (Gaps::default(), 0));

    (0..STORES).for_each(|store| words[1].store(store, Relaxed));
    let kept = streams
        .take(monotonic_ns())
        .filter(|record| matches!(record.body, Body::Sample(_)))
        .count();
    assert!(streams.overflows() > 0);
    assert_close(kept as u64 + streams.overflows(), STORES / 3);
}
