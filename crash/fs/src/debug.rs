//! Files, lines and inlined functions for the kernel's symbols, from the DWARF of modules or of a vmlinux.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use gimli::{Dwarf, EndianArcSlice, LittleEndian, SectionId};
use object::{
    File, Object, ObjectKind, ObjectSection, ObjectSymbol, RelocationKind, RelocationTarget,
    SectionKind, SymbolKind,
};
use pmbench_trace::Symbol;

/// By the name of the module, which is empty for the kernel itself.
pub(crate) struct DebugInfo(HashMap<String, Code>);

struct Code {
    lines: addr2line::Context<EndianArcSlice<LittleEndian>>,
    /// Static functions may share a name.
    functions: HashMap<String, Vec<u64>>,
}

impl DebugInfo {
    /// A file without DWARF, or a compressed module, adds nothing.
    pub(crate) fn load(files: &[PathBuf]) -> Self {
        let entry = |path: &PathBuf| {
            let is_module = path.extension().is_some_and(|extension| extension == "ko");
            let module =
                path.file_stem().filter(|_| is_module).unwrap_or_default().to_string_lossy();
            Some((module.replace('-', "_"), Code::load(path).ok()?))
        };
        Self(files.iter().filter_map(entry).collect())
    }

    /// The inlined functions at a symbol, innermost first, and then the symbol itself.
    pub(crate) fn expand(&self, symbol: Symbol) -> Vec<Symbol> {
        let code = self.0.get(&symbol.module);
        let starts =
            code.and_then(|code| code.functions.get(&symbol.function)).into_iter().flatten();
        let mut candidates =
            Vec::from_iter(starts.filter_map(|start| code?.frames(start + symbol.offset, &symbol)));
        candidates.dedup();
        candidates.pop().filter(|_| candidates.is_empty()).unwrap_or_else(|| vec![symbol])
    }
}

impl Code {
    fn load(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path)?;
        let file = File::parse(&*bytes)?;
        let section = |id: SectionId| {
            anyhow::Ok(EndianArcSlice::new(Arc::from(relocated(&file, id.name())?), LittleEndian))
        };
        let mut functions = HashMap::<_, Vec<_>>::new();
        for symbol in file.symbols().filter(|symbol| symbol.kind() == SymbolKind::Text) {
            functions.entry(symbol.name()?.to_owned()).or_default().push(address(&file, &symbol));
        }
        Ok(Self { lines: addr2line::Context::from_dwarf(Dwarf::load(section)?)?, functions })
    }

    fn frames(&self, address: u64, symbol: &Symbol) -> Option<Vec<Symbol>> {
        let (mut frames, mut all) =
            (self.lines.find_frames(address).skip_all_loads().ok()?, Vec::new());
        while let Some(frame) = frames.next().ok()? {
            let (function, place) =
                (frame.function?.raw_name().ok()?.into_owned(), frame.location?);
            let (module, file, line) = (symbol.module.clone(), place.file?.into(), place.line?);
            all.push(Symbol { function, offset: 0, module, file, line });
        }
        all.last_mut()?.offset = symbol.offset;
        Some(all)
    }
}

/// In a module every section starts at 0, so each one with code gets a range of its own.
fn address(file: &File, symbol: &object::Symbol) -> u64 {
    let is_code = |index: &_| {
        file.section_by_index(*index).is_ok_and(|section| section.kind() == SectionKind::Text)
    };
    let section =
        symbol.section_index().filter(is_code).filter(|_| file.kind() == ObjectKind::Relocatable);
    symbol.address() + section.map_or(0, |index| (index.0 as u64) << 32)
}

fn relocated(file: &File, name: &str) -> Result<Vec<u8>> {
    let Some(section) = file.section_by_name(name) else { return Ok(Vec::new()) };
    let mut data = section.uncompressed_data()?.into_owned();
    for (offset, relocation) in
        section.relocations().filter(|_| file.kind() == ObjectKind::Relocatable)
    {
        if let (RelocationKind::Absolute, RelocationTarget::Symbol(index)) =
            (relocation.kind(), relocation.target())
        {
            let value = address(file, &file.symbol_by_index(index)?)
                .wrapping_add_signed(relocation.addend());
            let field = data
                .get_mut(offset as usize..)
                .and_then(|rest| rest.get_mut(..usize::from(relocation.size() / 8).min(8)));
            let field = field.context("a relocation is outside its section")?;
            field.copy_from_slice(&value.to_le_bytes()[..field.len()]);
        }
    }
    Ok(data)
}
