//! The names, files and lines of one program or library.

use std::borrow::Cow;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gimli::{Dwarf, EndianArcSlice, LittleEndian, SectionId};
use object::{File, Object, ObjectSection, ObjectSymbol, SymbolKind};
use pmbench_trace::Symbol;

type Lines = addr2line::Context<EndianArcSlice<LittleEndian>>;

#[derive(Default)]
pub(crate) struct DebugInfo {
    /// In the order of their addresses.
    functions: Vec<(Range<u64>, String)>,
    lines: Option<Lines>,
}

impl DebugInfo {
    /// A file that cannot be read names nothing.
    pub(crate) fn load(path: &Path, wants_lines: bool) -> Self {
        let read = |path: &Path| {
            let data = std::fs::read(path).ok()?;
            let file = File::parse(&*data).ok()?;
            Some((Self::of(&file, wants_lines), separate_files(&file, path)))
        };
        let (own, others) = read(path).unwrap_or_default();
        let mut others = others.iter().filter(|_| wants_lines && own.lines.is_none());
        others.find_map(|other| Some(read(other)?.0).filter(|it| it.lines.is_some())).unwrap_or(own)
    }

    pub(crate) fn of(file: &File, wants_lines: bool) -> Self {
        let symbols = file
            .symbols()
            .chain(file.dynamic_symbols())
            .filter(|it| it.kind() == SymbolKind::Text && it.size() > 0);
        let mut functions = Vec::from_iter(symbols.filter_map(|it| {
            Some((it.address()..it.address() + it.size(), it.name().ok()?.into()))
        }));
        // Of the names of one function, the shortest is the one that users know.
        functions.sort_by_key(|(range, name): &(_, String)| (range.start, name.len()));
        functions.dedup_by_key(|(range, _)| range.start);
        let section = |id: SectionId| {
            let data = file
                .section_by_name(id.name())
                .and_then(|section| section.uncompressed_data().ok());
            Ok::<_, gimli::Error>(EndianArcSlice::new(
                Arc::from(data.unwrap_or_default()),
                LittleEndian,
            ))
        };
        let has_lines = wants_lines && file.has_debug_symbols();
        Self {
            functions,
            lines: has_lines.then(|| Lines::from_dwarf(Dwarf::load(section).ok()?).ok()).flatten(),
        }
    }

    /// Its name as the linker has it, and how far into it the address is.
    pub(crate) fn function_at(&self, address: u64) -> Option<(&str, u64)> {
        let (range, name) =
            self.functions[..self.functions.partition_point(|it| it.0.start <= address)].last()?;
        range.contains(&address).then(|| (&**name, address - range.start))
    }

    pub(crate) fn defines(&self, function: &str) -> bool {
        self.functions.iter().any(|(_, name)| name == function)
    }

    /// The innermost first, where functions were inlined. Their modules are left empty.
    pub(crate) fn symbols(&self, address: u64) -> Vec<Symbol> {
        let linked = self.function_at(address).map(|(name, offset)| Symbol {
            function: readable(name.into()),
            offset,
            ..Symbol::default()
        });
        let mut frames =
            self.lines.as_ref().and_then(|lines| lines.find_frames(address).skip_all_loads().ok());
        let frames = std::iter::from_fn(|| frames.as_mut()?.next().ok()?).filter_map(|frame| {
            let named =
                frame.function.and_then(|function| Some(readable(function.raw_name().ok()?)));
            let (function, place) =
                (named.or_else(|| Some(linked.clone()?.function))?, frame.location?);
            Some(Symbol {
                function,
                file: place.file?.into(),
                line: place.line.unwrap_or(0),
                ..Symbol::default()
            })
        });
        let all = Vec::from_iter(frames);
        if all.is_empty() { Vec::from_iter(linked) } else { all }
    }
}

fn readable(name: Cow<str>) -> String {
    addr2line::demangle_auto(name, None).into()
}

/// Where debuggers look for the DWARF of a stripped file.
fn separate_files(file: &File, path: &Path) -> Vec<PathBuf> {
    let by_id = file.build_id().ok().flatten().and_then(|id| {
        let hex = String::from_iter(id.iter().map(|byte| format!("{byte:02x}")));
        hex.split_at_checked(2)
            .map(|(folder, rest)| format!("/usr/lib/debug/.build-id/{folder}/{rest}.debug").into())
    });
    let link = file
        .gnu_debuglink()
        .ok()
        .flatten()
        .map(|(name, _)| String::from_utf8_lossy(name).into_owned());
    let linked = link
        .into_iter()
        .flat_map(|name| [path.with_file_name(&name), path.with_file_name(".debug").join(name)]);
    by_id.into_iter().chain(linked).collect()
}
