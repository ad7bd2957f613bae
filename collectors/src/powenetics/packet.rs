//! Packets of 69 bytes: `CA AC`, a sequence number, and 13 times millivolts and
//! milliamperes. There is no checksum, and `CA AC` also occurs in data, so only
//! the rhythm of the headers shows where packets begin.

use super::RAILS;
use crate::meter::MAX_WATTS;

pub(crate) const LEN: usize = 4 + 5 * RAILS.len();
pub(crate) const MAGIC: [u8; 2] = [0xca, 0xac];
/// The two commands that start the stream. Nothing else is ever sent: the same
/// command with a last byte of 0 erases the device's calibration.
pub(crate) const START: [[u8; 4]; 2] = [[0xca, 0xac, 0xbd, 0x01], [0xca, 0xac, 0xbd, 0x90]];

/// Headers further apart than this do not vouch for each other.
const MAX_STEP: u16 = 16;
/// How many headers must follow a packet when the boundary is not known.
const HEADERS_TO_LOCK: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Packet {
    pub(crate) sequence: u16,
    /// Millivolts and milliamperes.
    pub(crate) rails: [(u16, u32); RAILS.len()],
}

impl Packet {
    fn parse(bytes: &[u8; LEN]) -> Self {
        let (rails, _) = bytes[4..].as_chunks();
        let rail = |[v1, v0, a2, a1, a0]: [u8; 5]| {
            (u16::from_be_bytes([v1, v0]), u32::from_be_bytes([0, a2, a1, a0]))
        };
        Self {
            sequence: u16::from_be_bytes([bytes[2], bytes[3]]),
            rails: std::array::from_fn(|at| rail(rails[at])),
        }
    }

    pub(crate) fn encode(&self, to: &mut Vec<u8>) {
        to.extend(MAGIC.into_iter().chain(self.sequence.to_be_bytes()));
        for (millivolts, milliamperes) in self.rails {
            to.extend(millivolts.to_be_bytes().iter().chain(&milliamperes.to_be_bytes()[1..]));
        }
    }

    pub(super) fn watts(&self) -> [f64; RAILS.len()] {
        self.rails
            .map(|(millivolts, milliamperes)| f64::from(millivolts) * f64::from(milliamperes) / 1e6)
    }
}

/// Takes a packet only once the next header has confirmed its length.
#[derive(Default)]
pub(super) struct Decoder {
    pending: Vec<u8>,
    /// Whether `pending` starts where the last packet ended.
    locked: bool,
    last_sequence: Option<u16>,
}

impl Decoder {
    /// Gives `take` each packet, with the number of those lost before it.
    pub(super) fn feed(&mut self, bytes: &[u8], mut take: impl FnMut(&Packet, u16)) {
        self.pending.extend_from_slice(bytes);
        let mut at = 0;
        loop {
            let headers = if self.locked { 1 } else { HEADERS_TO_LOCK };
            let Some(stretch) = self.pending.get(at..at + headers * LEN + 4) else { break };
            let packet = stretch.first_chunk().filter(|_| is_rhythmic(stretch)).map(Packet::parse);
            match packet.filter(|packet| packet.watts().iter().sum::<f64>() <= MAX_WATTS) {
                Some(packet) => {
                    let step =
                        self.last_sequence.map_or(1, |last| packet.sequence.wrapping_sub(last));
                    // A step backwards is a restart of the device, not a loss.
                    take(&packet, if step < 1 << 15 { step.saturating_sub(1) } else { 0 });
                    (at, self.locked, self.last_sequence) = (at + LEN, true, Some(packet.sequence));
                }
                None => (at, self.locked) = (at + 1, false),
            }
        }
        self.pending.drain(..at);
    }
}

fn is_rhythmic(stretch: &[u8]) -> bool {
    let sequence = |packet: &[u8]| {
        packet.starts_with(&MAGIC).then(|| u16::from_be_bytes([packet[2], packet[3]]))
    };
    stretch.chunks(LEN).zip(stretch.chunks(LEN).skip(1)).all(|(this, next)| {
        let step = sequence(this).zip(sequence(next)).map(|(this, next)| next.wrapping_sub(this));
        step.is_some_and(|step| (1..=MAX_STEP).contains(&step))
    })
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// With `CA AC` in a current, and a voltage after it that counts like a header's.
    fn packet(sequence: u16) -> Packet {
        let mut rails = [(12_000, 1000 + u32::from(sequence % 999)); 13];
        rails[2].1 = 0xcaac;
        rails[3].0 = 5000 + sequence % 3;
        Packet { sequence, rails }
    }

    fn stream(first: u16, count: u16) -> Vec<u8> {
        let mut bytes = Vec::new();
        (0..count).for_each(|n| packet(first.wrapping_add(n)).encode(&mut bytes));
        bytes
    }

    fn decode(bytes: &[u8], chunk: usize) -> (Vec<Packet>, u16) {
        let (mut decoder, mut packets, mut lost) = (Decoder::default(), Vec::new(), 0);
        for part in bytes.chunks(chunk) {
            decoder.feed(part, |&packet, missing| {
                packets.push(packet);
                lost += missing;
            });
            assert!(decoder.pending.len() < 4 * LEN);
        }
        (packets, lost)
    }

    #[test]
    fn fields_are_big_endian_millivolts_and_milliamperes() {
        let mut bytes = [0; LEN];
        bytes[..9].copy_from_slice(&[0xca, 0xac, 0x01, 0x02, 0x0c, 0xe4, 0x00, 0x07, 0xd0]);
        bytes[64..].copy_from_slice(&[0x2e, 0xe0, 0x01, 0x86, 0xa0]);
        let packet = Packet::parse(&bytes);
        assert_eq!((packet.sequence, packet.watts()[0], packet.watts()[12]), (258, 6.6, 1200.0));
    }

    #[test]
    fn a_restart_is_no_loss() {
        let (packets, lost) = decode(&[stream(9000, 10), stream(1, 10)].concat(), 100);
        assert_eq!((packets.len(), lost), (18, 0));
    }

    proptest! {
        #![proptest_config(crate::property_config())]

        #[test]
        fn a_running_stream_is_joined_anywhere(
            first in prop_oneof![any::<u16>(), 65_520..=u16::MAX], skip in 0..LEN, chunk in 1..500usize,
        ) {
            let expected = (u16::from(skip > 0)..29).map(|n| packet(first.wrapping_add(n)));
            prop_assert_eq!(decode(&stream(first, 30)[skip..], chunk), (expected.collect(), 0));
        }

        #[test]
        fn damage_costs_few_packets_counts_them_and_invents_none(
            first: u16, at in 6 * LEN..12 * LEN, cut in 0..5 * LEN, garbage in vec(any::<u8>(), 0..300),
        ) {
            // Damage of whole packets' length keeps the rhythm, and no decoder can see it.
            prop_assume!(cut % LEN != garbage.len() % LEN);
            let mut bytes = stream(first, 30);
            bytes.splice(at..at + cut, garbage);
            let (packets, lost) = decode(&bytes, 64);
            prop_assert!(packets.iter().all(|found| *found == packet(found.sequence)));
            prop_assert!(packets.len() + usize::from(lost) == 29 && usize::from(lost) <= cut / LEN + 3);
        }

        #[test]
        fn noise_holds_no_packet(noise in vec(prop_oneof![Just(0xca), Just(0xac), any::<u8>()], 0..3000)) {
            prop_assert_eq!(decode(&noise, 700).0, []);
        }
    }
}
