//! The result folder of `crash check`, `app` and `fuzz`. `docs/crash-results.md` describes it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pmbench_model::CrashImage;
use pmbench_report::Report;
use pmbench_schema::text::file_name;
use pmbench_schema::{ConfigSource, replace_file};
use pmbench_tester::stored;
use pmbench_trace::Sizes;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
const MANIFEST: &str = "program.json";

/// All that it takes to write the report again, or to replay a finding.
#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    format: u32,
    /// But for `crash check`: the test file, and the folder in which its commands run.
    pub(crate) test: Option<(ConfigSource, PathBuf)>,
    pub(crate) report: Report,
}

pub fn is_result_folder(path: &Path) -> bool {
    path.join(MANIFEST).exists()
}

/// None if the folder is not that of a program.
pub fn stored_report(path: &Path) -> Option<Result<Report>> {
    is_result_folder(path).then(|| Ok(open(path)?.report))
}

pub(crate) fn open(folder: &Path) -> Result<Manifest> {
    stored::read_manifest(&folder.join(MANIFEST), FORMAT)
}

pub(crate) fn create(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)
        .with_context(|| format!("cannot create {}; choose another `--out`", folder.display()))
}

/// Makes its folder.
pub(crate) fn trace_path(folder: &Path, test: &str) -> Result<PathBuf> {
    let folder = folder.join("tests").join(file_name(test));
    create(&folder).map(|()| folder.join("trace"))
}

/// An id has no character that a file's name cannot have.
pub(crate) fn stem(finding: &str) -> String {
    finding.replace(':', "=").replace('/', "_")
}

pub(crate) fn image_path(folder: &Path, finding: &str) -> PathBuf {
    folder.join("images").join(stem(finding) + ".image")
}

/// The manifest comes last, since it says that the rest is there.
pub(crate) fn store(
    folder: &Path,
    test: Option<(ConfigSource, PathBuf)>,
    report: Report,
    images: &[(String, CrashImage)],
) -> Result<Report> {
    for (finding, image) in images {
        create(&folder.join("images"))?;
        stored::write_image(&image_path(folder, finding), image, Sizes::default())?;
    }
    let manifest = Manifest { format: FORMAT, test, report };
    create(folder)?;
    replace_file(&folder.join(MANIFEST), &serde_json::to_vec_pretty(&manifest)?)?;
    Ok(manifest.report)
}

pub(crate) fn details(test: &ConfigSource) -> Vec<(String, String)> {
    let overrides = test.overrides.iter().map(|argument| ("set".into(), argument.clone()));
    [started(), ("test".into(), test.text.clone())].into_iter().chain(overrides).collect()
}

pub(crate) fn started() -> (String, String) {
    let now = jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ");
    ("started".into(), format!("{now}, by pmbench {}", env!("CARGO_PKG_VERSION")))
}
