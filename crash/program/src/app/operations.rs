//! Cuts a trace into operations: at each command, at the program's checkpoints, and
//! around its regions of interest, outside of which there is none.

use std::io::Cursor;

use anyhow::Result;
use pmbench_model::Image;
use pmbench_native::{Recorder, Tracer};
use pmbench_rules::failure::History;
use pmbench_trace::{Event, Mark, Note, Reader, Record};

use super::record::Trace;

impl Trace {
    pub(super) fn reader(&self) -> Result<Reader> {
        Reader::new(Cursor::new(self.bytes.clone()), "the trace")
    }

    /// Each command starts with `Mark::Start`. Gives the index of each operation's command too.
    pub(super) fn cut(&self, tracer: &Tracer) -> Result<(Self, Vec<usize>)> {
        let (mut reader, mut has_regions) = (self.reader()?, Vec::new());
        while let Some(record) = reader.read()? {
            match (record.event, has_regions.last_mut()) {
                (Event::Mark(Mark::Start), _) => has_regions.push(false),
                (Event::Note(Note::RoiBegin, _), Some(has)) => *has = true,
                _ => {}
            }
        }
        let (mut recorder, mut history, mut memory) =
            (Recorder::new(tracer, Vec::new())?, History::default(), Image::default());
        let (mut events, mut commands, mut operations) = (0, 0usize, Vec::new());
        // A checkpoint before the first store or after the last would make an empty operation.
        let (mut depth, mut has_stored, mut is_due) = (0u32, false, false);
        let mut reader = self.reader()?;
        while let Some(record) = reader.read()? {
            let (was_inside, mut starts) = (depth > 0, false);
            match record.event {
                Event::Mark(Mark::Start) => {
                    (depth, commands, is_due) =
                        (u32::from(!has_regions[commands]), commands + 1, false);
                    starts = depth > 0;
                }
                Event::Mark(Mark::Checkpoint(_)) => is_due = has_stored,
                Event::Note(Note::RoiBegin, _) => (starts, depth) = (depth == 0, depth + 1),
                Event::Note(Note::RoiEnd, _) if has_regions[commands - 1] => {
                    depth = depth.saturating_sub(1)
                }
                Event::Store { .. } | Event::Flush { .. } | Event::Fence(_) | Event::Msync(_) => {
                    starts = is_due && depth > 0
                }
                _ => {}
            }
            let mark = if starts {
                Some(Mark::Checkpoint(0))
            } else {
                (was_inside && depth == 0).then_some(Mark::Success)
            };
            if starts {
                operations.push(commands - 1);
                (has_stored, is_due) = (false, false);
            }
            has_stored |= matches!(record.event, Event::Store { .. });
            let own = Some(record).filter(|record| !matches!(record.event, Event::Mark(_)));
            for record in mark.map(|mark| Record::bare(0, Event::Mark(mark))).into_iter().chain(own)
            {
                let (record, owner) =
                    (Record { number: events, ..record }, tracer.code().owner(record.stack));
                history.step(&record, owner, &memory);
                memory.apply(record.event);
                recorder.write(&record)?;
                events += 1;
            }
        }
        Ok((Self { bytes: recorder.finish()?, history }, operations))
    }
}
