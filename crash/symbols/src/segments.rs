//! What the loader reads of a 64-bit ELF file. That is still there if the sections have been cut off.

use object::elf::{
    DT_GNU_HASH, DT_HASH, DT_STRTAB, DT_SYMTAB, FileHeader64, PT_LOAD, ProgramHeader64, STT_FUNC,
    Sym64,
};
use object::read::elf::{Dyn, FileHeader, GnuHashTable, HashTable, ProgramHeader, Sym};
use object::{LittleEndian, ReadRef, StringTable};

use crate::elf::{self, Function};

type Header = FileHeader64<LittleEndian>;

/// A part of the file that is mapped into memory.
pub(crate) struct Segment {
    offset: u64,
    bytes: u64,
    /// As the file's symbols count addresses.
    address: u64,
}

impl Segment {
    pub(crate) fn address_at(&self, offset: u64) -> Option<u64> {
        let distance = offset.checked_sub(self.offset).filter(|&distance| distance < self.bytes)?;
        self.address.checked_add(distance)
    }

    fn offset_of(&self, address: u64) -> Option<u64> {
        let distance =
            address.checked_sub(self.address).filter(|&distance| distance < self.bytes)?;
        self.offset.checked_add(distance)
    }
}

fn program_headers(contents: &[u8]) -> &[ProgramHeader64<LittleEndian>] {
    let header = Header::parse(contents);
    header.and_then(|header| header.program_headers(LittleEndian, contents)).unwrap_or_default()
}

pub(crate) fn segments(contents: &[u8]) -> Vec<Segment> {
    let mut segments = Vec::new();
    for header in program_headers(contents) {
        if header.p_type(LittleEndian) == PT_LOAD {
            let (offset, bytes) = header.file_range(LittleEndian);
            segments.push(Segment { offset, bytes, address: header.p_vaddr(LittleEndian) });
        }
    }
    segments
}

/// The functions that the file offers to the dynamic linker, in the order of their addresses.
pub(crate) fn exported_functions(contents: &[u8]) -> Option<Vec<Function>> {
    let segments = segments(contents);
    let mut headers = program_headers(contents).iter();
    let entries = headers.find_map(|header| header.dynamic(LittleEndian, contents).ok()?)?;
    // The file from the start of a table on.
    let table = |tag| {
        let entry = entries.iter().find(|entry| entry.tag(LittleEndian) == tag)?;
        let offset = segments.iter().find_map(|it| it.offset_of(entry.val(LittleEndian)))?;
        contents.get(offset as usize..)
    };
    // Only a hash table tells the number of symbols.
    let count = match table(DT_HASH) {
        Some(hashes) => {
            HashTable::<Header>::parse(LittleEndian, hashes).ok()?.symbol_table_length()
        }
        None => GnuHashTable::<Header>::parse(LittleEndian, table(DT_GNU_HASH)?)
            .ok()?
            .symbol_table_length(LittleEndian)?,
    };
    let symbols: &[Sym64<LittleEndian>] =
        table(DT_SYMTAB)?.read_slice_at(0, count as usize).ok()?;
    let names = table(DT_STRTAB)?;
    let names = StringTable::new(names, 0, names.len() as u64);

    let mut functions = Vec::new();
    for symbol in symbols.iter().filter(|symbol| symbol.st_type() == STT_FUNC) {
        functions.push(Function {
            start: symbol.st_value(LittleEndian),
            bytes: symbol.st_size(LittleEndian),
            name: String::from_utf8_lossy(symbol.name(LittleEndian, names).ok()?).into(),
        });
    }
    elf::sort(&mut functions);
    Some(functions)
}
