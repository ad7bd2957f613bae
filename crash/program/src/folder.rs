//! The result folder of `crash check`, `app` and `fuzz`. `docs/crash-results.md` describes it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result};
use pmbench_model::CrashImage;
use pmbench_report::Report;
use pmbench_schema::text::file_name;
use pmbench_schema::{ConfigSource, replace_file};
use pmbench_store::{Kind, Stored, Unsaved, write_json};
use pmbench_tester::stored;
use pmbench_trace::Sizes;
use serde::{Deserialize, Serialize};

/// All that it takes to write the report again, or to replay a finding.
#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    format: u32,
    /// But for `crash check`: the test file, and the folder in which its commands run.
    pub(crate) test: Option<(ConfigSource, PathBuf)>,
    pub(crate) report: Report,
}

/// Writes the folder. A file that cannot be written does not end the test, whose findings
/// can still be shown.
pub(crate) struct Writer<'a> {
    folder: &'a Path,
    first_error: Option<Error>,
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

pub(crate) fn image_path(folder: &Path, finding: &str) -> PathBuf {
    folder.join("images").join(stem(finding) + ".image")
}

impl<'a> Writer<'a> {
    pub(crate) fn new(folder: &'a Path) -> Self {
        Self { folder, first_error: None }
    }

    pub(crate) fn write_trace(&mut self, test: &str, trace: &[u8]) {
        let path = self.folder.join("tests").join(file_name(test)).join("trace");
        self.note(make_parent(&path).and_then(|()| replace_file(&path, trace)));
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
            let path = image_path(self.folder, finding);
            self.note(
                make_parent(&path)
                    .and_then(|()| stored::write_image(&path, image, Sizes::default())),
            );
        }
        let manifest = Manifest { format: Kind::Program.format(), test, report };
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
