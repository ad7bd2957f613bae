//! Finds the folder that `--resume` means.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use jiff::civil::DateTime;
use pmbench_schema::text::file_name;

use crate::{Header, Kind};

pub(crate) const DEFAULT_PARENT: &str = "results";
/// In the default name of a folder.
pub(crate) const TIMESTAMP: &str = "%Y%m%dT%H%M%SZ";
const TIMESTAMP_BYTES: usize = "20260101T000000Z".len();

/// The folder to resume: `out`, or by default the folder of this kind and name that was started last.
pub fn find_to_resume(kind: Kind, out: Option<&Path>, name: &str) -> Result<PathBuf> {
    let Some(out) = out else { return latest(kind, name) };
    let (shown, wanted) = (out.display(), kind.noun());
    let Some(found) = Kind::of(out) else {
        bail!(
            "{shown} is not a result folder: it has no {}; name the folder of the {wanted} with `--out`",
            kind.manifest()
        );
    };
    ensure!(
        found == kind,
        "{shown} holds a {}, and not a {wanted}; choose another `--out`",
        found.noun()
    );
    Ok(out.into())
}

fn latest(kind: Kind, name: &str) -> Result<PathBuf> {
    let mut candidates = Vec::new();
    for entry in fs::read_dir(DEFAULT_PARENT).into_iter().flatten().flatten() {
        let folder = entry.path();
        match started(&folder, kind, name) {
            // Among those of one second, `-10` comes after `-9`.
            Ok(started) => candidates.push((started, folder.as_os_str().len(), folder)),
            Err(error) => log::info!("passing over {}: {error:#}", folder.display()),
        }
    }
    let (_, _, folder) = candidates.into_iter().max().with_context(|| {
        let noun = kind.noun();
        format!(
            "{DEFAULT_PARENT}/ has no {noun} named {name:?} to resume; name its folder with `--out`"
        )
    })?;
    Ok(folder)
}

/// Fails unless the folder has this kind and name.
fn started(folder: &Path, kind: Kind, name: &str) -> Result<DateTime> {
    ensure!(Kind::of(folder) == Some(kind), "it holds no {}", kind.noun());
    if !folder.join(kind.manifest()).exists() {
        return started_by_default_name(folder, name).context("it has another name");
    }
    let header = Header::read(folder, kind)?;
    ensure!(header.name == name, "it is named {:?}", header.name);
    Ok(header.started.trim_end_matches('Z').parse()?)
}

/// For a corpus of the first release, which has no manifest.
fn started_by_default_name(folder: &Path, name: &str) -> Option<DateTime> {
    let rest = folder.file_name()?.to_str()?.strip_prefix(&(file_name(name) + "-"))?;
    DateTime::strptime(TIMESTAMP, rest.get(..TIMESTAMP_BYTES)?).ok()
}
