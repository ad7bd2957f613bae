//! The text traces of Vinter (Kalbfleisch et al., USENIX ATC 2022): one event a line.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, bail, ensure};

use crate::{Event, Fence, Flush, Mark};

const MAX_LINE_BYTES: u64 = 4 << 20;

pub(crate) struct Parser {
    from: BufReader<Box<dyn Read>>,
    line: Vec<u8>,
    lines_read: u64,
    data: Vec<u8>,
    /// The address at which the memory starts.
    pub(crate) base: u64,
}

impl Parser {
    pub(crate) fn new(from: Box<dyn Read>) -> Self {
        let from = BufReader::new(from);
        Self { from, line: Vec::new(), lines_read: 0, data: Vec::new(), base: 0 }
    }

    pub(crate) fn next(&mut self) -> Result<Option<Event<'_>>> {
        loop {
            self.line.clear();
            self.lines_read += 1;
            if self.from.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut self.line)? == 0 {
                return Ok(None);
            }
            // The rest of it would be taken for another line.
            ensure!(
                self.line.ends_with(b"\n") || (self.line.len() as u64) < MAX_LINE_BYTES,
                "line {} is longer than {} MiB; split it, or check that this is a trace",
                self.lines_read,
                MAX_LINE_BYTES >> 20
            );
            // A spreadsheet saves an empty row as commas.
            let mut rest = self.line.iter().filter(|c| !c.is_ascii_whitespace() && **c != b',');
            if rest.next().is_some_and(|&first| first != b'#') {
                let event = parse(&self.line, &mut self.data, self.base);
                return event.map(Some).with_context(|| format!("line {}", self.lines_read));
            }
        }
    }
}

fn parse<'a>(line: &[u8], data: &'a mut Vec<u8>, base: u64) -> Result<Event<'a>> {
    let text = str::from_utf8(line).ok().filter(|text| !text.contains('\0'));
    let text = text.context("this is neither pmbench's format nor Vinter's, as UTF-8 text")?;
    ensure!(!text.trim_end().contains('\r'), "lines end in CR alone; save the trace with LF");
    let mut fields = text.split(',').map(|field| field.trim().trim_matches('"'));
    let mut field = || fields.next().unwrap_or_default();
    let number = |text: &str, what: &str| {
        text.parse::<u64>()
            .ok()
            .with_context(|| format!("the {what} {text:.40?} is no decimal number"))
    };
    let address = |text: &str| {
        let address = number(text, "address")?;
        address.checked_sub(base).with_context(|| format!("{address} is below `--base`"))
    };
    Ok(match field() {
        "write" => {
            let (address, bytes) = (address(field())?, number(field(), "size")?);
            decode_hex(field(), data)?;
            ensure!(
                data.len() as u64 == bytes,
                "the size is {bytes}, but the data has {} bytes",
                data.len()
            );
            let non_temporal = field().to_lowercase().parse().ok();
            let non_temporal = non_temporal.context("the fifth field must be True or False")?;
            Event::Store { address, data, non_temporal }
        }
        "read" => Event::Read {
            address: address(field())?,
            bytes: number(field(), "size")?,
            is_scan: false,
        },
        "insn" => {
            let name = field();
            if let Ok(kind) = name.parse::<Flush>() {
                // Vinter logs the flushes of ordinary memory too. They end up far from any store.
                Event::Flush { address: number(field(), "address")?.wrapping_sub(base), kind }
            } else if name == "xchg" || name.starts_with("lock") {
                Event::Fence(Fence::Locked)
            } else {
                Event::Fence(name.parse().ok().with_context(|| {
                    format!("unknown instruction {name:.40?}; use clwb, clflushopt, clflush, sfence, mfence, xchg or wbinvd")
                })?)
            }
        }
        "hypercall" => Event::Mark(match field() {
            "start" => Mark::Start,
            "checkpoint" => Mark::Checkpoint(
                number(field(), "checkpoint")?.try_into().context("the checkpoint is too large")?,
            ),
            "success" => Mark::Success,
            "fail" | "failure" => Mark::Failure,
            other => {
                bail!("unknown hypercall {other:.40?}; use start, checkpoint, success or fail")
            }
        }),
        other => bail!(
            "unknown event {:?}; a line starts with write, read, insn or hypercall, then a comma",
            String::from_iter(other.chars().take(40))
        ),
    })
}

fn decode_hex(text: &str, data: &mut Vec<u8>) -> Result<()> {
    data.clear();
    for pair in text.as_bytes().chunks(2) {
        let digit = |at: usize| char::from(*pair.get(at)?).to_digit(16);
        let (high, low) = digit(0).zip(digit(1)).context("the data must be pairs of hex digits")?;
        data.push((high << 4 | low) as u8);
    }
    Ok(())
}

#[cfg(test)]
mod tests;
