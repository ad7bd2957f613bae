//! Writes the binary format.

use std::io::{self, Write};

use rustc_hash::FxHashMap;

use crate::binary::tag;
use crate::chunks::ChunkWriter;
use crate::{Event, Mark, Sizes, Stack, Stacks};

const CHUNK_BYTES: usize = 256 << 10;

/// Without [`Writer::finish`], the trace reads as cut short.
pub struct Writer<W> {
    chunks: ChunkWriter<W>,
    chunk: Vec<u8>,
    address: u64,
    frames: FxHashMap<(Stack, u64), Stack>,
    defined: u32,
}

impl<W: Write> Writer<W> {
    pub fn new(to: W, sizes: Sizes) -> io::Result<Self> {
        Self::with_stacks(to, sizes, &Stacks::default())
    }

    /// For a copy of a trace: its events keep their stacks.
    pub fn with_stacks(to: W, sizes: Sizes, stacks: &Stacks) -> io::Result<Self> {
        let (chunks, frames) = (ChunkWriter::new(to)?, FxHashMap::default());
        let mut writer = Self { chunks, chunk: Vec::new(), address: 0, frames, defined: 0 };
        writer.numbers([sizes.pm, sizes.disk, sizes.sector]);
        for &(caller, address) in &stacks.frames {
            writer.define(caller, address);
            writer.end_record()?;
        }
        for address in stacks.all_addresses() {
            for symbol in stacks.symbols.get(&address).into_iter().flatten() {
                writer.chunk.push(tag::SYMBOL);
                writer.numbers([address, symbol.offset, symbol.line.into()]);
                for text in [&symbol.function, &symbol.module, &symbol.file] {
                    writer.bytes(text.as_bytes());
                }
                writer.end_record()?;
            }
        }
        Ok(writer)
    }

    /// The stack of `address` when `caller` has called its function.
    pub fn frame(&mut self, caller: Stack, address: u64) -> Stack {
        let known = self.frames.get(&(caller, address)).copied();
        known.unwrap_or_else(|| self.define(caller, address))
    }

    pub fn write(&mut self, stack: Stack, event: Event) -> io::Result<()> {
        self.chunk.push(match event {
            Event::Contents { medium, .. } => tag::CONTENTS | medium as u8,
            Event::Store { non_temporal, .. } => tag::STORE | u8::from(non_temporal),
            Event::Read { .. } => tag::READ,
            Event::Flush { kind, .. } => tag::FLUSH | kind as u8,
            Event::Fence(kind) => tag::FENCE | kind as u8,
            Event::DiskWrite { .. } => tag::DISK_WRITE,
            Event::DiskSync { is_flush, .. } => tag::DISK_SYNC | u8::from(is_flush),
            Event::Mark(Mark::Start) => tag::MARK,
            Event::Mark(Mark::Checkpoint(_)) => tag::MARK | 1,
            Event::Mark(Mark::Success) => tag::MARK | 2,
            Event::Mark(Mark::Failure) => tag::MARK | 3,
        });
        self.numbers([stack.0.into()]);
        match event {
            Event::Contents { address, data, .. }
            | Event::Store { address, data, .. }
            | Event::DiskWrite { address, data } => {
                self.address(address);
                self.bytes(data);
            }
            Event::Read { address, bytes } => {
                self.address(address);
                self.numbers([bytes]);
            }
            Event::Flush { address, .. } => self.address(address),
            Event::DiskSync { writes, .. } => {
                self.numbers([writes.len() as u64].into_iter().chain(writes.iter().copied()));
            }
            Event::Mark(Mark::Checkpoint(number)) => self.numbers([number.into()]),
            Event::Fence(_) | Event::Mark(_) => {}
        }
        self.end_record()
    }

    pub fn finish(mut self) -> io::Result<W> {
        if !self.chunk.is_empty() {
            self.chunks.write(&self.chunk)?;
        }
        self.chunks.finish()
    }

    fn define(&mut self, caller: Stack, address: u64) -> Stack {
        self.chunk.push(tag::FRAME);
        self.numbers([caller.0.into(), address]);
        self.defined += 1;
        self.frames.insert((caller, address), Stack(self.defined));
        Stack(self.defined)
    }

    fn end_record(&mut self) -> io::Result<()> {
        if self.chunk.len() >= CHUNK_BYTES {
            self.chunks.write(&self.chunk)?;
            self.chunk.clear();
        }
        Ok(())
    }

    fn address(&mut self, address: u64) {
        let distance = address.wrapping_sub(std::mem::replace(&mut self.address, address)) as i64;
        self.numbers([(distance << 1 ^ distance >> 63) as u64]);
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.numbers([bytes.len() as u64]);
        self.chunk.extend_from_slice(bytes);
    }

    fn numbers(&mut self, numbers: impl IntoIterator<Item = u64>) {
        for mut number in numbers {
            while number >= 0x80 {
                self.chunk.push(number as u8 | 0x80);
                number >>= 7;
            }
            self.chunk.push(number as u8);
        }
    }
}
