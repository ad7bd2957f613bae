//! The functions of programs and libraries.

use std::hash::{Hash, Hasher};
use std::os::unix::fs::MetadataExt;

use pmbench_perf::Mapping;
use pmbench_symbols::DebugInfo;
use rustc_hash::FxHashMap;

/// A workload may build a new program for each run.
const MAX_KEPT_FILES: usize = 200;

/// A file of code, whoever has mapped it and wherever.
#[derive(Debug)]
pub(crate) struct CodeFile(pub(crate) Mapping);

impl CodeFile {
    pub(crate) fn name(&self) -> String {
        let name = self.0.path.file_name().unwrap_or_default().to_string_lossy();
        // The kernel says `[vdso]`, and marks a file that has lost its name.
        name.trim_end_matches(" (deleted)").trim_matches(['[', ']']).into()
    }
}

impl PartialEq for CodeFile {
    fn eq(&self, other: &Self) -> bool {
        self.0.file == other.0.file && self.0.path.as_os_str() == other.0.path.as_os_str()
    }
}

impl Eq for CodeFile {}

impl Hash for CodeFile {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.file.hash(state);
    }
}

/// The device, the inode and the time of its last change. A new file may get the inode of a deleted one.
type Version = (u64, u64, i64, i64);

#[derive(Default)]
pub(crate) struct Files(FxHashMap<Version, DebugInfo>);

impl Files {
    pub(crate) fn function_at(&mut self, file: &CodeFile, offset: u64) -> Option<String> {
        let found = file.0.file_on_disk()?;
        let version = (found.dev(), found.ino(), found.ctime(), found.ctime_nsec());
        let info = self.0.entry(version).or_insert_with(|| DebugInfo::load_mapped(&file.0.path));
        info.function_at_offset(offset)
    }

    pub(crate) fn tidy(&mut self) {
        if self.0.len() > MAX_KEPT_FILES {
            self.0.clear();
        }
    }
}
