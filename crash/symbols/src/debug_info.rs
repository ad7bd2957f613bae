//! The names, files and lines of one program, library, kernel or module.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use object::{File, Object};
use pmbench_trace::Symbol;

use crate::elf::{self, Function, Lines};
use crate::segments::{self, Segment};

#[derive(Default)]
pub struct DebugInfo {
    pub(crate) functions: Vec<Function>,
    /// If the file is a module of the kernel.
    pub(crate) module_name: Option<String>,
    lines: Option<Lines>,
    segments: Vec<Segment>,
}

impl DebugInfo {
    /// Reads only the names of the functions, which is much quicker than reading the lines too.
    pub fn load_names(path: &Path) -> Self {
        or_empty(path, with_file(path, |file| Ok(Self::names_in(file))))
    }

    /// Like [`Self::load_names`], for a file that is in memory.
    pub fn parse_names(contents: &[u8]) -> Self {
        File::parse(contents).map(|file| Self::names_in(&file)).unwrap_or_default()
    }

    /// Reads what [`Self::function_at_offset`] needs. A stripped file has the names of its
    /// separate debug file, or else those that it exports.
    pub fn load_mapped(path: &Path) -> Self {
        let loaded = std::fs::read(path).map(|contents| {
            let functions = match File::parse(&*contents) {
                Ok(file) if file.symbol_table().is_some() => Some(elf::functions(&file)),
                Ok(file) => functions_of_debug_file(&file, path),
                Err(_) => None,
            };
            let functions = functions.or_else(|| segments::exported_functions(&contents));
            let segments = segments::segments(&contents);
            Self { functions: functions.unwrap_or_default(), segments, ..Self::default() }
        });
        or_empty(path, loaded.map_err(Into::into))
    }

    /// The lines come from the file itself, or else from a separate debug file.
    pub fn load(path: &Path) -> Self {
        let loaded = with_file(path, |file| {
            let info = match Self::lines_in(file) {
                Ok(info) => info,
                Err(why) => {
                    let separate = Self::load_first(&elf::separate_debug_files(file, path));
                    separate.unwrap_or_else(|| {
                        log::info!("{} gives no files and lines: {why:#}", path.display());
                        Self::names_in(file)
                    })
                }
            };
            Ok(Self { module_name: elf::module_name(file, path), ..info })
        });
        or_empty(path, loaded)
    }

    fn load_first(debug_files: &[PathBuf]) -> Option<Self> {
        for path in debug_files {
            match with_file(path, Self::lines_in) {
                Ok(info) => {
                    log::info!("taking files and lines from {}", path.display());
                    return Some(info);
                }
                Err(why) => log::debug!("no use for the debug file {}: {why:#}", path.display()),
            }
        }
        None
    }

    fn names_in(file: &File) -> Self {
        Self { functions: elf::functions(file), ..Self::default() }
    }

    fn lines_in(file: &File) -> Result<Self> {
        Ok(Self { lines: Some(elf::lines(file)?), ..Self::names_in(file) })
    }

    /// The function's name as the linker has it, and how far into the function the address is.
    pub fn function_at(&self, address: u64) -> Option<(&str, u64)> {
        let before = &self.functions[..self.functions.partition_point(|it| it.start <= address)];
        let start = before.iter().rfind(|function| function.bytes > 0)?.start;
        let function = &before[before.partition_point(|alias| alias.start < start)];
        let offset = address - start;
        (offset < function.bytes).then_some((&function.name, offset))
    }

    /// The demangled name of the function that has this byte of the file.
    pub fn function_at_offset(&self, offset: u64) -> Option<String> {
        let address = self.segments.iter().find_map(|segment| segment.address_at(offset))?;
        let (name, _) = self.function_at(address)?;
        // A library's symbol may end in its version, as in `@@GLIBC_2.34`.
        name.split('@').next().map(demangled)
    }

    pub fn defines(&self, name: &str) -> bool {
        self.functions.iter().any(|function| function.name == name && function.bytes > 0)
    }

    /// The innermost first, where functions were inlined. Their modules are left empty.
    pub fn symbols(&self, address: u64) -> Vec<Symbol> {
        let with_lines = self.symbols_with_lines(address);
        if !with_lines.is_empty() {
            return with_lines;
        }
        let Some((name, offset)) = self.function_at(address) else { return Vec::new() };
        vec![Symbol { function: demangled(name), offset, ..Symbol::default() }]
    }

    /// Empty unless the DWARF covers the address.
    pub(crate) fn symbols_with_lines(&self, address: u64) -> Vec<Symbol> {
        let mut symbols = Vec::new();
        let Some(lines) = &self.lines else { return symbols };
        let Ok(mut frames) = lines.find_frames(address).skip_all_loads() else { return symbols };
        while let Ok(Some(frame)) = frames.next() {
            // Assembler code has lines, but its DWARF may name no function.
            let in_dwarf = frame.function.as_ref().and_then(|function| function.raw_name().ok());
            let name = in_dwarf.as_deref().or_else(|| Some(self.function_at(address)?.0));
            let (Some(name), Some(location)) = (name, frame.location) else { continue };
            let Some(file) = location.file else { continue };
            symbols.push(Symbol {
                function: demangled(name),
                file: file.into(),
                line: location.line.unwrap_or(0),
                ..Symbol::default()
            });
        }
        symbols
    }
}

fn functions_of_debug_file(stripped: &File, path: &Path) -> Option<Vec<Function>> {
    elf::separate_debug_files(stripped, path).iter().find_map(|candidate| {
        let contents = std::fs::read(candidate).ok()?;
        let file = File::parse(&*contents).ok()?;
        // The debug file of another build would give wrong names.
        let fits = file.build_id() == stripped.build_id() && file.symbol_table().is_some();
        fits.then(|| elf::functions(&file))
    })
}

fn with_file(path: &Path, read: impl FnOnce(&File) -> Result<DebugInfo>) -> Result<DebugInfo> {
    let contents = std::fs::read(path)?;
    let file = File::parse(&*contents).context("it is compressed, or is not an ELF file")?;
    read(&file)
}

fn or_empty(path: &Path, loaded: Result<DebugInfo>) -> DebugInfo {
    match &loaded {
        Ok(info) if info.functions.is_empty() => {
            log::info!("{} names no functions: it has been stripped", path.display());
        }
        Ok(info) => log::debug!("{} names {} functions", path.display(), info.functions.len()),
        Err(why) => log::info!("{} gives no names or lines: {why:#}", path.display()),
    }
    loaded.unwrap_or_default()
}

fn demangled(name: &str) -> String {
    addr2line::demangle_auto(name.into(), None).into()
}
