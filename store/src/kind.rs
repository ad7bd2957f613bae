//! Which command a result folder is from.

use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Of `sweep` or `measure`.
    Sweep,
    /// Of `crash fs`.
    Campaign,
    /// Of `crash fuzz`. Once a start has ended, it has the manifest of a program too.
    Corpus,
    /// Of `crash check` or `crash app`.
    Program,
}

/// The first release gave a corpus no manifest, so its journal has to tell.
const CORPUS_JOURNAL: &str = "corpus/journal.jsonl";

impl Kind {
    /// None for any other folder.
    pub fn of(folder: &Path) -> Option<Self> {
        let has = |name| folder.join(name).exists();
        if has(CORPUS_JOURNAL) {
            return Some(Self::Corpus);
        }
        let kinds = [Self::Sweep, Self::Campaign, Self::Corpus, Self::Program];
        kinds.into_iter().find(|kind| has(kind.manifest()))
    }

    /// The file that says what the folder holds.
    pub fn manifest(self) -> &'static str {
        match self {
            Self::Sweep => pmbench_schema::MANIFEST_FILE,
            Self::Campaign => "campaign.json",
            Self::Corpus => "fuzz.json",
            Self::Program => "program.json",
        }
    }

    /// The version of the manifest that this build writes. It reads all earlier ones too.
    pub fn format(self) -> u32 {
        match self {
            Self::Sweep => pmbench_schema::FORMAT,
            Self::Campaign | Self::Corpus | Self::Program => 1,
        }
    }

    pub fn noun(self) -> &'static str {
        match self {
            Self::Sweep => "sweep",
            Self::Campaign => "crash test of a file system",
            Self::Corpus => "fuzzer's corpus",
            Self::Program => "crash test of a program",
        }
    }
}
