use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const LAYOUT: Layout = Layout { chunk_bytes: 1024, alignment: 256 };
const BYTES: usize = 4096 + 3 * 1024;

fn bodies(memory: &[u8]) -> Vec<(u64, Vec<u8>)> {
    recover(memory).unwrap().entries.iter().map(|entry| (entry.id, entry.body.into())).collect()
}

#[test]
fn threads_append_and_every_entry_is_found_in_order() {
    for alignment in [64, 256] {
        let mut memory = vec![0xaa; 4 << 20];
        let ring = Ring::format(
            &mut memory,
            Layout { chunk_bytes: 16 << 10, alignment },
            3,
            Medium::default(),
        )
        .unwrap();
        let job = |seed: u8| {
            Vec::from_iter(
                (0..300)
                    .map(|len| vec![seed; len * 3])
                    .map(|body| (ring.append(&body).unwrap(), body)),
            )
        };
        let mut written = std::thread::scope(|scope| {
            [1, 2, 3, 4, 5, 6]
                .map(|seed| scope.spawn(move || job(seed)))
                .map(|job| job.join().unwrap())
        })
        .concat();
        written.sort();
        drop(ring);
        assert!(bodies(&memory) == written);
    }
}

#[test]
fn a_full_ring_loses_nothing_and_goes_on_after_a_release_or_a_restart() {
    let mut memory = vec![0; BYTES];
    let ring = Ring::format(&mut memory, LAYOUT, 1, Medium::default()).unwrap();
    assert_eq!(ring.append(&[0; 769]), Err(Error::TooLarge { bytes: 769, most: 768 }));
    let appended = [1, 2, 3, 4].map(|byte| ring.append(&[byte; 768]));
    assert_eq!(appended, [Ok(1), Ok(2), Ok(3), Err(Error::Full)]);
    ring.release(1);
    assert_eq!(ring.append(b"fifth"), Ok(5));
    drop(ring);

    let ring = Ring::open(&mut memory, 2, Medium::default()).unwrap();
    assert_eq!(ring.append(b""), Err(Error::Full));
    ring.release(2);
    assert_eq!(ring.append(b"last"), Ok(7));
    drop(ring);
    assert_eq!(bodies(&memory), [(3, vec![3; 768]), (5, b"fifth".into()), (7, b"last".into())]);
}

#[test]
fn faults_of_the_memory_and_bad_layouts_are_named() {
    let mut memory = vec![0; BYTES];
    assert_eq!(recover(&memory), Err(Error::NotARing));
    assert_eq!(
        Ring::format(&mut memory, LAYOUT, 4, Medium::default()).unwrap_err(),
        Error::TooFewChunks { chunks: 3, committers: 4 }
    );
    assert!(
        Ring::format(&mut memory, Layout { alignment: 128, ..LAYOUT }, 1, Medium::default())
            .is_err()
    );
    let ring = Ring::format(&mut memory, LAYOUT, 1, Medium::default()).unwrap();
    (0..4).for_each(|_| drop(ring.append(b"body")));
    drop(ring);
    assert!(matches!(recover(&memory[..BYTES - 1]), Err(Error::Layout(_))));

    memory[4096 + 256] ^= 1;
    memory[4096 + 1024 + 512] ^= 1;
    let found = recover(&memory).unwrap();
    assert!(found.entries.iter().map(|entry| entry.id).eq([2, 3]));
    assert_eq!((found.damaged, found.broken_chunks), (vec![1], 1));
}

/// The fixture is never changed: a new version gets a new one.
#[test]
fn version_1_opens_whole() {
    let mut memory = include_bytes!("../../../tests/fixtures/ring-version-1.bin").to_vec();
    assert_eq!(bodies(&memory), [(2, vec![2; 300]), (3, vec![])]);
    assert_eq!(Ring::open(&mut memory, 1, Medium::default()).unwrap().append(b"more"), Ok(4));
}

/// Its offset, and its bytes.
type Word = (usize, [u8; 8]);

/// Keeps every word that is stored, in groups that each end with a fence.
struct Recorder<'a> {
    base: usize,
    groups: &'a Mutex<Vec<Vec<Word>>>,
}

impl Stores for Recorder<'_> {
    fn store(&self, dst: &mut [u8], src: &[u8]) {
        dst.copy_from_slice(src);
        let offsets = (dst.as_ptr().addr() - self.base..).step_by(8);
        lock(self.groups)
            .last_mut()
            .unwrap()
            .extend(offsets.zip(src.as_chunks().0.iter().copied()));
    }

    fn fence(&self) {
        lock(self.groups).push(Vec::new());
    }
}

#[derive(Clone, Debug)]
enum Step {
    Append(usize),
    /// All but this many of the latest.
    Release(u64),
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    /// Between two fences, any of the words may have become durable.
    #[test]
    fn a_power_failure_leaves_the_state_before_or_after_a_call(
        steps in prop::collection::vec(prop_oneof![3 => (0..700usize).prop_map(Step::Append), 1 => (0..3u64).prop_map(Step::Release)], 20),
        alignment in prop::sample::select(&[64usize, 256][..]),
        masks: [u64; 3],
    ) {
        let (mut memory, groups) = (vec![0; BYTES], Mutex::new(vec![Vec::new()]));
        drop(Ring::format(&mut memory, Layout { alignment, ..LAYOUT }, 1, Medium::default()));
        let (mut durable, recorder) = (memory.clone(), Recorder { base: memory.as_ptr().addr(), groups: &groups });
        let (ring, mut live, mut latest) = (Ring::open_with(&mut memory, 1, Box::new(recorder)).unwrap(), BTreeMap::new(), 0);
        for step in steps {
            let before = Vec::from_iter(live.clone());
            match step {
                Step::Append(len) => {
                    // Bodies that look like headers show a header that was not zeroed.
                    let body = Header::of(1 << 40, &[]).encode().repeat(11)[..len].to_vec();
                    live.extend(ring.append(&body).inspect(|&id| latest = id).map(|id| (id, body)));
                }
                Step::Release(kept) => {
                    ring.release(latest.saturating_sub(kept));
                    live.retain(|&id, _| id > latest.saturating_sub(kept));
                }
            }
            let after = Vec::from_iter(live.clone());
            let mut fenced = std::mem::replace(&mut *lock(&groups), vec![Vec::new()]);
            prop_assert!(fenced.pop().unwrap().is_empty(), "the call returned before a fence");
            for words in fenced {
                let apply = |memory: &mut [u8], keep: &dyn Fn(usize) -> bool| {
                    words.iter().enumerate().filter(|(at, _)| keep(*at)).for_each(|(_, (offset, word))| memory[*offset..][..8].copy_from_slice(word));
                };
                let random = masks.iter().map(|&mask| Box::new(move |at: usize| mask >> (at % 64) & 1 == 1) as Box<dyn Fn(usize) -> bool>);
                let suffixes = (0..words.len()).step_by(8).map(|cut| Box::new(move |at| at >= cut) as _);
                for keep in random.chain(suffixes) {
                    let mut image = durable.clone();
                    apply(&mut image, &keep);
                    let found = bodies(&image);
                    prop_assert!((found == before || found == after) && recover(&image).unwrap().damaged.is_empty());
                    drop(Ring::open(&mut image, 1, Medium::default()).unwrap());
                    prop_assert!(bodies(&image) == found, "opening changed the entries");
                }
                apply(&mut durable, &|_| true);
            }
            prop_assert!(bodies(&durable) == after);
        }
    }
}
