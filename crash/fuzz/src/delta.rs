//! An image as what it has changed: an LZ4 block of lines, each behind its address.

use pmbench_model::Image;
use pmbench_trace::{Event, LINE_BYTES, Medium};

const ENTRY_BYTES: usize = 8 + LINE_BYTES as usize;
/// LZ4 shrinks nothing further.
const MAX_RATIO: usize = 256;

pub(crate) fn encode(image: &Image, parent: &Image) -> Vec<u8> {
    let lines = image
        .lines_changed_from(parent)
        .flat_map(|(address, line)| address.to_le_bytes().into_iter().chain(line.iter().copied()));
    lz4_flex::compress_prepend_size(&Vec::from_iter(lines))
}

pub(crate) fn apply(mut image: Image, delta: &[u8], length: u64) -> Option<Image> {
    let (bytes, block) = delta.split_first_chunk()?;
    let bytes = Some(u32::from_le_bytes(*bytes) as usize)
        .filter(|&bytes| bytes <= MAX_RATIO * block.len())?;
    for entry in lz4_flex::decompress(block, bytes).ok()?.as_chunks::<ENTRY_BYTES>().0 {
        let (address, line) = entry.split_first_chunk()?;
        let address = Some(u64::from_le_bytes(*address)).filter(|address| *address < 1 << 62)?;
        image.write(Medium::Pm, address, line);
    }
    image.apply(Event::Length(length));
    Some(image)
}
