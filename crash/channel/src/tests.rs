//! Random messages through a channel, whole and overwritten.

use std::collections::VecDeque;

use fastrand::Rng;

use super::*;

type Owned = Message<Vec<u8>>;

/// A channel is too large for a thread's stack, so each test has a static one.
const fn empty_channel() -> Channel {
    Channel {
        settings: Settings {
            waits: AtomicBool::new(false),
            reports_opens: AtomicBool::new(false),
            reader: AtomicU32::new(0),
            is_detailed: AtomicBool::new(false),
            never_patches: AtomicBool::new(false),
            pauses: AtomicU64::new(0),
        },
        forks: Forks::empty(),
        reads: ReadFilter::empty(),
        files: FileTable::empty(),
        lock: Lock {
            holder: AtomicU32::new(0),
            biased_owner: AtomicU32::new(0),
            is_biased_owner_inside: AtomicBool::new(false),
            is_shared: AtomicBool::new(false),
            speaker: AtomicU32::new(0),
            threads: AtomicU32::new(0),
            definitions: AtomicU32::new(0),
        },
        writer: Writer { head: AtomicU64::new(0), known_tail: AtomicU64::new(0) },
        tail: CachePadded(AtomicU64::new(0)),
        ring: [const { AtomicU64::new(0) }; _],
    }
}

fn with_data<D, E>(message: &Message<D>, data: E) -> Message<E> {
    let &Message { kind, variant, bytes, stack, argument, .. } = message;
    Message { kind, variant, bytes, stack, argument, data }
}

fn random_message(random: &mut Rng) -> Owned {
    let kind = Kind::from_repr(random.u8(..Kind::Garbled as u8)).unwrap();
    let most_bytes = random.choice([0, 9, 64, MAX_BYTES]).unwrap();
    let bytes = if random.bool() { most_bytes } else { random.usize(..=most_bytes) };
    let mut data = vec![0; if kind == Kind::Read { 0 } else { bytes }];
    random.fill(&mut data);
    let (variant, stack, argument) = (random.u8(..), random.u32(..), random.u64(..));
    Message { kind, variant, bytes: bytes as u16, stack, argument, data }
}

fn try_send(channel: &Channel, message: &Owned) -> bool {
    channel.try_send(with_data(message, ()), |number| {
        let mut word = [0; 8];
        let bytes = message.data.chunks(8).nth(number).unwrap();
        word[..bytes.len()].copy_from_slice(bytes);
        u64::from_le_bytes(word)
    })
}

fn receive(channel: &Channel) -> Vec<Owned> {
    let mut all = Vec::new();
    let received = channel.receive(&mut Vec::new(), |batch| {
        all.extend(batch.map(|message| with_data(&message, message.data.to_vec())));
        if all.len() > RING_WORDS { Err("more messages than a ring can hold") } else { Ok(()) }
    });
    assert!(received.unwrap() <= 8 * RING_WORDS);
    assert!(channel.is_empty());
    all
}

#[test]
fn messages_come_back_in_order_as_the_ring_fills_and_wraps() {
    static CHANNEL: Channel = empty_channel();
    let (mut random, mut sent, mut refusals) = (Rng::with_seed(1), VecDeque::new(), 0);
    while CHANNEL.writer.head.load(Relaxed) < 3 * RING_WORDS as u64 {
        let message = random_message(&mut random);
        let has_room = try_send(&CHANNEL, &message);
        if has_room {
            sent.push_back(message);
        } else {
            refusals += 1;
            let waiting = CHANNEL.writer.head.load(Relaxed) - CHANNEL.tail.0.load(Relaxed);
            assert!(waiting as usize + 2 + message.data.len().div_ceil(8) > RING_WORDS);
        }
        // Until the first refusal, nothing is received.
        if !has_room || (refusals > 0 && random.u8(..200) == 0) {
            assert!(receive(&CHANNEL).into_iter().eq(sent.drain(..)));
        }
    }
    assert!(refusals > 0);
}

#[test]
fn an_overwritten_ring_gives_messages_within_their_limits() {
    static CHANNEL: Channel = empty_channel();
    let (mut random, mut garbled) = (Rng::with_seed(2), 0);
    for _ in 0..1000 {
        let mut starts = Vec::new();
        for _ in 0..random.usize(1..8) {
            starts.push(CHANNEL.writer.head.load(Relaxed) as usize);
            assert!(try_send(&CHANNEL, &random_message(&mut random)));
        }
        let damage = if random.bool() { random.u64(..) } else { 1 << random.u32(..32) };
        CHANNEL.ring[random.choice(starts).unwrap() % RING_WORDS].fetch_xor(damage, Relaxed);
        let messages = receive(&CHANNEL);
        assert!(messages.iter().all(|message| message.data.len() <= MAX_BYTES));
        garbled += usize::from(messages.iter().any(|message| message.kind == Kind::Garbled));
    }
    assert!(garbled > 500, "{garbled}");
}

#[test]
fn an_overwritten_head_or_tail_is_said_and_not_followed() {
    static CHANNEL: Channel = empty_channel();
    let mut random = Rng::with_seed(3);
    for _ in 0..200 {
        let (head, tail) = (&CHANNEL.writer.head, &CHANNEL.tail.0);
        let start = random.u64(..1 << 40);
        for position in [head, tail, &CHANNEL.writer.known_tail] {
            position.store(start, Relaxed);
        }
        assert!(try_send(&CHANNEL, &random_message(&mut random)));
        match random.u8(..3) {
            0 => head.store(random.u64(1 << 41..), Relaxed),
            1 => tail.store(random.u64(1 << 41..), Relaxed),
            // The message is cut.
            _ => head.store(head.load(Relaxed) - 1, Relaxed),
        }
        let kinds = Vec::from_iter(receive(&CHANNEL).iter().map(|message| message.kind));
        assert_eq!(kinds, [Kind::Garbled]);
    }
}
