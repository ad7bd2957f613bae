//! The result folder of `crash check`, `app` and `fuzz`. `docs/reference/crash/findings.md`
//! describes it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result};
use pmbench_model::{CrashImage, Image};
use pmbench_report::Report;
use pmbench_schema::text::file_name;
use pmbench_schema::{ConfigSource, History, Shard, replace_file};
use pmbench_store::{Kind, Stored, Unsaved, write_json};
use pmbench_tester::stored;
use pmbench_trace::Sizes;
use serde::{Deserialize, Serialize};

/// A larger start is stored once, and not within each image.
const MAX_REPEATED_BYTES: u64 = 16 << 20;
const START: &str = "images/start";

/// All that it takes to write the report again, or to replay a finding.
#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    format: u32,
    /// But for `crash check`: the test file, and the folder in which its commands run.
    pub(crate) test: Option<(ConfigSource, PathBuf)>,
    pub(crate) report: Report,
    /// For `crash app --on`.
    #[serde(flatten)]
    pub(crate) in_guest: Option<InGuest>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct InGuest {
    pub(crate) name: String,
    pub(crate) started: String,
    #[serde(flatten)]
    pub(crate) history: History,
    /// The config of the file system.
    pub(crate) on: ConfigSource,
    /// Where that config's relative paths start.
    pub(crate) working_folder: PathBuf,
    /// A hash of the kernel, and of the modules that the config gives as files.
    pub(crate) code_digest: String,
    pub(crate) shard: Option<Shard>,
    /// Why nothing could be judged, if so.
    pub(crate) obstacle: Option<String>,
    pub(crate) is_interrupted: bool,
}

/// Writes the folder. A file that cannot be written does not end the test, whose findings
/// can still be shown.
pub(crate) struct Writer<'a> {
    folder: &'a Path,
    first_error: Option<Error>,
    /// A large image that all crash images stem from. They are stored as their changes to it.
    start: Option<Image>,
    pub(crate) in_guest: Option<InGuest>,
}

pub fn stored_report(path: &Path) -> Result<Report> {
    Ok(open(path)?.report)
}

pub(crate) fn open(folder: &Path) -> Result<Manifest> {
    Ok(Stored::read(folder, Kind::Program)?.manifest)
}

/// An id has no character that a file's name cannot have.
pub(crate) fn stem(finding: &str) -> String {
    finding.replace(':', "=").replace('/', "_")
}

/// The paths of a whole image, and of its changes to the start. A finding has one of the two.
fn image_paths(folder: &Path, finding: &str) -> [PathBuf; 2] {
    [".image", ".changes"].map(|ending| folder.join("images").join(stem(finding) + ending))
}

pub(crate) fn read_image(folder: &Path, finding: &str) -> Result<CrashImage> {
    let [whole, changes] = image_paths(folder, finding);
    if !changes.exists() {
        return stored::read_image(&whole);
    }
    let start = stored::read_changes(&folder.join(START), Image::default())?;
    Ok(stored::read_changes(&changes, start)?.into())
}

impl<'a> Writer<'a> {
    pub(crate) fn new(folder: &'a Path) -> Self {
        Self { folder, first_error: None, start: None, in_guest: None }
    }

    pub(crate) fn share_start(&mut self, start: &Image) {
        self.start = (start.bytes() > MAX_REPEATED_BYTES).then(|| start.clone());
    }

    pub(crate) fn write_trace(&mut self, test: &str, write: impl FnOnce(&Path) -> Result<()>) {
        let path = self.folder.join("tests").join(file_name(test)).join("trace");
        self.note(make_parent(&path).and_then(|()| write(&path)));
    }

    fn write_image(&self, finding: &str, image: &CrashImage) -> Result<()> {
        let [whole, changes] = image_paths(self.folder, finding);
        make_parent(&whole)?;
        let Some(start) = &self.start else {
            return stored::write_image(&whole, image, Sizes::default());
        };
        if !self.folder.join(START).exists() {
            stored::write_events(&self.folder.join(START), start.contents(), Sizes::default())?;
        }
        stored::write_events(&changes, image.to_image().events_since(start), Sizes::default())
    }

    /// The input with which the fuzzer has reached a finding.
    pub(crate) fn write_input(&mut self, finding: &str, input: &[u8]) {
        let path = self.folder.join("inputs").join(stem(finding));
        self.note(make_parent(&path).and_then(|()| replace_file(&path, input)));
    }

    /// Keeps the error of a write for the end.
    pub(crate) fn note(&mut self, written: Result<()>) {
        if let Err(error) = written {
            self.first_error.get_or_insert(error);
        }
    }

    /// If any write has failed, the error is the [`Unsaved`] report.
    pub(crate) fn finish(
        mut self,
        test: Option<(ConfigSource, PathBuf)>,
        report: Report,
        images: &[(String, CrashImage)],
    ) -> Result<Report> {
        for (finding, image) in images {
            self.note(self.write_image(finding, image));
        }
        let manifest = Manifest {
            format: Kind::Program.format(),
            test,
            report,
            in_guest: self.in_guest.take(),
        };
        // The manifest comes last, since it says that the rest is there.
        if self.first_error.is_none() {
            self.note(write_json(&self.folder.join(Kind::Program.manifest()), &manifest));
        }
        match self.first_error {
            Some(cause) => Err(Unsaved { result: manifest.report, cause }.into()),
            None => Ok(manifest.report),
        }
    }
}

fn make_parent(file: &Path) -> Result<()> {
    let Some(parent) = file.parent() else { return Ok(()) };
    fs::create_dir_all(parent).with_context(|| format!("cannot create {}", parent.display()))
}

pub(crate) fn details(test: &ConfigSource) -> Vec<(String, String)> {
    let overrides = test.overrides.iter().map(|argument| ("set".into(), argument.clone()));
    [started(), ("test".into(), test.text.clone())].into_iter().chain(overrides).collect()
}

pub(crate) fn started() -> (String, String) {
    let now = pmbench_store::now();
    ("started".into(), format!("{now}, by pmbench {}", env!("CARGO_PKG_VERSION")))
}
