//! The function that `pmbench.h` and the crate `pmbench-annotate` look up. Programs have its
//! name and its numbers built in, so those never change.

use pmbench_channel::Kind;
use pmbench_trace::Note;

use super::{arm, start};
use crate::pool;
use crate::sys::lock::lock;
use crate::sys::unwind::here;

const CHECKPOINT: u32 = 1;
/// From number 2 on.
const NOTES: [Note; 15] = {
    use Note::*;
    [
        RoiBegin,
        RoiEnd,
        SkipBegin,
        SkipEnd,
        Volatile,
        CommitVariable,
        Order,
        EpochBegin,
        EpochEnd,
        StrandBegin,
        StrandEnd,
        StrandJoin,
        ChecksumBegin,
        ChecksumValid,
        ChecksumInvalid,
    ]
};

#[unsafe(no_mangle)]
unsafe extern "C" fn pmbench_annotation(
    number: u32,
    first: u64,
    first_bytes: u64,
    second: u64,
    second_bytes: u64,
) {
    start();
    arm();
    let origin = here!();
    let note = NOTES.get((number as usize).wrapping_sub(2));
    let Some(mut tracer) = lock() else { return };
    let spans = [(first, first_bytes), (second, second_bytes)].map(|(address, bytes)| {
        if bytes == 0 { Some(Default::default()) } else { pool::span(address, bytes) }
    });
    match (note, spans) {
        _ if number == CHECKPOINT => {
            let message = tracer.event(Kind::Checkpoint, 0, Some(origin));
            tracer.send(message);
        }
        (Some(&note), [Some(first), Some(second)]) => {
            tracer.note(note, [first, second], Some(origin))
        }
        // A later header may have more, and another file's addresses say nothing about this one.
        _ => {}
    }
}
