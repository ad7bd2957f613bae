//! Traces written as words, for tests.

use pmbench_trace::{Event, Fence, Flush, Medium, Note, Owner, Record, Span, Stacks};

static VALUES: [[u8; 8]; 10] = {
    let (mut all, mut value) = ([[0; 8]; 10], 0);
    while value < all.len() {
        all[value][0] = value as u8;
        value += 1;
    }
    all
};

/// `64=1` stores a word and `64:1` does so non-temporally. `r64` reads, `f64` is `clwb`, `c64` is
/// `clflush`, `s` fences and `m` is `msync`. A note has the addresses of its words after slashes.
/// `u64` writes a 9 without a trace. `t2` changes the thread, and `library`, `callback` and `program` the owner; those are no events.
pub(crate) fn records(words: &str) -> Vec<(Record<'static>, Owner)> {
    let (mut stacks, mut all, mut thread, mut owner) =
        (Stacks::default(), Vec::new(), 1, Owner::Program);
    for word in words.split_whitespace() {
        let number = |text: &str| text.parse::<u64>().unwrap();
        let mut parts = word.split('/');
        let note = parts.next().and_then(|name| name.parse::<Note>().ok());
        let event = match (note, word.split_once(['=', ':']), word.split_at(1)) {
            (Some(note), ..) => Event::Note(
                note,
                [(); 2]
                    .map(|()| parts.next().map_or(Span::default(), |at| Span::new(number(at), 8))),
            ),
            (_, Some((address, value)), _) => Event::Store {
                address: number(address),
                data: &VALUES[number(value) as usize],
                non_temporal: word.contains(':'),
            },
            _ if ["library", "callback", "program"].contains(&word) => {
                owner = [Owner::Library, Owner::Callback, Owner::Program]
                    ["lcp".find(&word[..1]).unwrap()];
                continue;
            }
            (.., ("t", rest)) => {
                thread = number(rest) as u32;
                continue;
            }
            (.., ("r", rest)) => Event::Read { address: number(rest), bytes: 8, is_scan: false },
            (.., ("f", rest)) => Event::Flush { address: number(rest), kind: Flush::Clwb },
            (.., ("c", rest)) => Event::Flush { address: number(rest), kind: Flush::Clflush },
            (.., ("u", rest)) => {
                Event::Contents { medium: Medium::Pm, address: number(rest), data: &VALUES[9] }
            }
            (.., ("s", _)) => Event::Fence(Fence::Sfence),
            (.., ("m", _)) => Event::Msync(Span::new(0, 4096)),
            _ => panic!("{word}"),
        };
        let stack = stacks.push(Default::default(), 0);
        all.push((Record { number: all.len() as u64, stack, thread, event }, owner));
    }
    all
}
