//! What is read from an ELF file: its functions, its DWARF, and where more of that may be.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use gimli::{Dwarf, EndianArcSlice, LittleEndian, SectionId};
use object::{
    File, Object, ObjectKind, ObjectSection, ObjectSymbol, RelocationKind, RelocationTarget,
    SectionKind, SymbolKind,
};

pub(crate) type Lines = addr2line::Context<EndianArcSlice<LittleEndian>>;

pub(crate) struct Function {
    pub(crate) start: u64,
    /// 0 for a label in assembler code.
    pub(crate) bytes: u64,
    /// As the linker has it.
    pub(crate) name: String,
}

/// In the order of their addresses.
pub(crate) fn functions(file: &File) -> Vec<Function> {
    let mut functions = Vec::new();
    for symbol in file.symbols().chain(file.dynamic_symbols()) {
        if let (SymbolKind::Text, Ok(name)) = (symbol.kind(), symbol.name()) {
            let start = address_of(file, &symbol);
            functions.push(Function { start, bytes: symbol.size(), name: name.into() });
        }
    }
    sort(&mut functions);
    functions
}

/// Of several names at one address, the first is the one that users know: the shortest that has a size.
pub(crate) fn sort(functions: &mut [Function]) {
    functions.sort_by_key(|function| (function.start, function.bytes == 0, function.name.len()));
}

pub(crate) fn lines(file: &File) -> Result<Lines> {
    ensure!(file.has_debug_symbols(), "it was built without -g, or has been stripped");
    let read_section = |id: SectionId| {
        let data = relocated_section(file, id.name())?;
        anyhow::Ok(EndianArcSlice::new(Arc::from(data), LittleEndian))
    };
    Ok(Lines::from_dwarf(Dwarf::load(read_section)?)?)
}

/// The name by which the kernel knows a module. None if the file is not a module.
///
/// That name is fixed when the module is built, whatever its file is called later.
pub(crate) fn module_name(file: &File, path: &Path) -> Option<String> {
    if file.kind() != ObjectKind::Relocatable {
        return None;
    }
    let info = file.section_by_name(".modinfo").and_then(|section| section.data().ok());
    let mut fields = info.unwrap_or_default().split(|&byte| byte == 0);
    if let Some(name) = fields.find_map(|field| field.strip_prefix(b"name=")) {
        return Some(String::from_utf8_lossy(name).into_owned());
    }
    // The modules of old kernels lack that field.
    Some(path.file_prefix()?.to_string_lossy().replace('-', "_"))
}

/// Where debuggers look for the DWARF of a stripped file.
pub(crate) fn separate_debug_files(file: &File, path: &Path) -> Vec<PathBuf> {
    let mut candidates = Vec::new();
    if let Ok(Some([first, rest @ ..])) = file.build_id() {
        let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
        candidates.push(format!("/usr/lib/debug/.build-id/{first:02x}/{rest}.debug").into());
    }
    if let Ok(Some((name, _checksum))) = file.gnu_debuglink() {
        let name = String::from_utf8_lossy(name).into_owned();
        candidates.push(path.with_file_name(&name));
        candidates.push(path.with_file_name(".debug").join(&name));
    }
    candidates
}

/// In a module every section starts at 0, so each one with code gets a range of its own.
fn address_of(file: &File, symbol: &object::Symbol) -> u64 {
    if file.kind() != ObjectKind::Relocatable {
        return symbol.address();
    }
    // A separate debug file has the sections of the code, but without their contents.
    let may_hold_code = |kind| matches!(kind, SectionKind::Text | SectionKind::UninitializedData);
    let section = symbol.section_index().and_then(|index| file.section_by_index(index).ok());
    match section {
        Some(section) if may_hold_code(section.kind()) => {
            symbol.address().wrapping_add((section.index().0 as u64) << 32)
        }
        _ => symbol.address(),
    }
}

/// A module has not been linked, so the addresses in its DWARF are still to be filled in.
fn relocated_section<'data>(file: &File<'data>, name: &str) -> Result<Cow<'data, [u8]>> {
    let Some(section) = file.section_by_name(name) else { return Ok(Cow::default()) };
    let mut data = section.uncompressed_data()?;
    if file.kind() != ObjectKind::Relocatable {
        return Ok(data);
    }
    for (offset, relocation) in section.relocations() {
        let (RelocationKind::Absolute, RelocationTarget::Symbol(index)) =
            (relocation.kind(), relocation.target())
        else {
            continue;
        };
        let target = address_of(file, &file.symbol_by_index(index)?);
        let value = target.wrapping_add_signed(relocation.addend());
        let width = usize::from(relocation.size() / 8).min(8);
        let field = data.to_mut().get_mut(offset as usize..).and_then(|rest| rest.get_mut(..width));
        let field = field.context("a relocation is outside its section")?;
        field.copy_from_slice(&value.to_le_bytes()[..width]);
    }
    Ok(data)
}
