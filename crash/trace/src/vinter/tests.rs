//! Random events written as Vinter's text, whole and damaged.

use std::io::{self, Cursor, Read};

use anyhow::Result;
use fastrand::Rng;

use super::MAX_LINE_BYTES;
use crate::{Event, Fence, Flush, Mark, Reader};

/// The events of a text, as `Debug` shows them.
fn read_all(text: impl Read + 'static, base: u64) -> Result<Vec<String>> {
    let mut reader = Reader::new(text, "it")?;
    reader.place(base, None)?;
    let mut events = Vec::new();
    while let Some(record) = reader.read()? {
        if let Some((_, address, bytes)) = record.event.extent() {
            assert!(address.checked_add(bytes).is_some(), "{record:?}");
        }
        events.push(format!("{:?}", record.event));
    }
    Ok(events)
}

/// The fields of a line, and the event that they mean.
fn random_event(random: &mut Rng, base: u64) -> (Vec<String>, String) {
    let address = random.u64(..1 << 59) >> random.u32(..59);
    let written = base + address;
    let data = Vec::from_iter((0..random.usize(1..70)).map(|_| random.u8(..)));
    let (line, event) = match random.u8(..5) {
        0 => {
            let hex = String::from_iter(data.iter().map(|byte| format!("{byte:02x}")));
            let hex = if random.bool() { hex.to_uppercase() } else { hex };
            let flags = [("True", true), ("TRUE", true), ("False", false), ("false", false)];
            let (flag, non_temporal) = random.choice(flags).unwrap();
            let line = format!("write,{written},{},{hex},{flag}", data.len());
            (line, Event::Store { address, data: &data, non_temporal })
        }
        1 => {
            let bytes = data.len() as u64;
            (format!("read,{written},{bytes}"), Event::Read { address, bytes, is_scan: false })
        }
        2 => {
            let flushes = [
                ("clwb", Flush::Clwb),
                ("clflushopt", Flush::Clflushopt),
                ("clflush", Flush::Clflush),
            ];
            let (name, kind) = random.choice(flushes).unwrap();
            (format!("insn,{name},{written}"), Event::Flush { address, kind })
        }
        3 => {
            let fences = [
                ("sfence", Fence::Sfence),
                ("mfence", Fence::Mfence),
                ("xchg", Fence::Locked),
                ("locked", Fence::Locked),
                ("wbinvd", Fence::Wbinvd),
            ];
            let (name, kind) = random.choice(fences).unwrap();
            (format!("insn,{name}"), Event::Fence(kind))
        }
        _ => {
            let number = random.u32(..);
            let marks = [
                ("start", Mark::Start),
                ("checkpoint", Mark::Checkpoint(number)),
                ("success", Mark::Success),
                ("fail", Mark::Failure),
            ];
            let (name, mark) = random.choice(marks).unwrap();
            (format!("hypercall,{name},{number}"), Event::Mark(mark))
        }
    };
    (line.split(',').map(String::from).collect(), format!("{event:?}"))
}

/// A text as editors and spreadsheets may save it, and its events.
fn random_text(random: &mut Rng, base: u64) -> (String, Vec<String>) {
    let line_end = random.choice(["\n", "\r\n"]).unwrap();
    let mut text = String::from(random.choice(["", "\u{feff}"]).unwrap());
    let mut events = Vec::new();
    for _ in 0..random.usize(1..12) {
        if let Some(Some(no_event)) =
            random.choice([None, None, Some(""), Some(",,"), Some("# write,0")])
        {
            text += &format!("{no_event}{line_end}");
        }
        let (fields, event) = random_event(random, base);
        let fields = fields.iter().map(|field| match random.u8(..6) {
            0 => format!(" {field}\t"),
            1 => format!("\"{field}\""),
            _ => field.clone(),
        });
        text += &Vec::from_iter(fields).join(",");
        text += random.choice(["", ",", ",{\"stack\": [1, 2]}"]).unwrap();
        text += line_end;
        events.push(event);
    }
    if random.bool() {
        text.truncate(text.len() - line_end.len());
    }
    (text, events)
}

#[test]
fn a_text_gives_the_events_that_it_was_written_from() {
    let mut random = Rng::with_seed(1);
    for _ in 0..1000 {
        let base = random.choice([0, 4096, 1 << 62]).unwrap();
        let (text, expected) = random_text(&mut random, base);
        assert_eq!(read_all(Cursor::new(text.clone()), base).unwrap(), expected, "{text}");
    }
}

#[test]
fn a_damaged_text_gives_an_error_that_names_its_place_or_else_events() {
    let insertions: [&[u8]; 10] = [
        b",",
        b"\n",
        b"\r",
        b"\0",
        b"-",
        b"\xff",
        "ä".as_bytes(),
        b"18446744073709551615",
        b"99999999999999999999999",
        b"\"",
    ];
    let (mut random, mut errors) = (Rng::with_seed(2), 0);
    for _ in 0..3000 {
        let mut text = random_text(&mut random, 0).0.into_bytes();
        for _ in 0..random.usize(1..4) {
            let start = random.usize(..=text.len());
            let end = text.len().min(start + random.usize(..4));
            let any_byte = [random.u8(..)];
            let insertion =
                if random.bool() { random.choice(insertions).unwrap() } else { &any_byte };
            text.splice(start..end, insertion.iter().copied());
        }
        let lines = text.split(|&byte| byte == b'\n').count();
        match read_all(Cursor::new(text), random.choice([0, 0, u64::MAX]).unwrap()) {
            Ok(events) => assert!(events.len() <= lines),
            Err(error) => {
                let error = format!("{error:#}");
                let places = [": line ", ": event ", "no events"];
                assert!(places.iter().any(|place| error.contains(place)), "{error}");
                errors += 1;
            }
        }
    }
    assert!(errors > 2000, "{errors} errors");
}

#[test]
fn a_line_is_never_cut_in_two() {
    let comment = io::repeat(b'#').take(MAX_LINE_BYTES);
    let error = read_all(comment.chain(&b"insn,sfence\n"[..]), 0).unwrap_err();
    assert!(format!("{error:#}").contains("line 1 is longer"), "{error:#}");
    assert!(read_all(io::repeat(b' '), 0).is_err());
}
