//! Opens a manifest, and says whether its work may go on.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use pmbench_schema::{Manifest, Results, Shard};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::Kind;
use crate::files::{parse, read_text};

/// The keys that all manifests share, as far as they have them.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Header {
    pub name: String,
    pub started: String,
    pub shard: Option<Shard>,
}

/// A result folder as it was read. `M` is its manifest.
pub struct Stored<M> {
    pub path: PathBuf,
    pub header: Header,
    pub manifest: M,
}

impl Header {
    pub fn read(folder: &Path, kind: Kind) -> Result<Self> {
        Ok(Stored::<serde::de::IgnoredAny>::read(folder, kind)?.header)
    }
}

impl<M: DeserializeOwned> Stored<M> {
    pub fn read(folder: &Path, kind: Kind) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }

        let path = folder.join(kind.manifest());
        if !path.exists() {
            let (shown, name) = (folder.display(), kind.manifest());
            match Kind::of(folder) {
                Some(Kind::Corpus) if kind == Kind::Program => {
                    bail!("the fuzzing in {shown} has not ended; finish it with `--resume`")
                }
                Some(other) => bail!("{shown} holds a {}, and not a {}", other.noun(), kind.noun()),
                None => bail!("{shown} is not a result folder: it has no {name}"),
            }
        }
        let text = read_text(&path)?;
        let Version { format } = parse(&text, &path)?;
        ensure!(
            format <= kind.format(),
            "{} has format {format}, and this pmbench reads up to {}; upgrade pmbench",
            path.display(),
            kind.format()
        );
        Ok(Self {
            path: folder.into(),
            header: parse(&text, &path)?,
            manifest: parse(&text, &path)?,
        })
    }
}

impl<M> Stored<M> {
    /// Fails unless today's command does the same work. `differences` name what has changed in
    /// its set-up. A change of version is none of them; it goes into the history.
    pub fn check_resume(&self, shard: Option<Shard>, differences: &[String]) -> Result<()> {
        let shown = self.path.display();
        let part = self.header.shard.map_or("no shard".into(), |shard| format!("shard {shard}"));
        ensure!(
            self.header.shard == shard,
            "{shown} is {part}; give the same `--shard`, and name the folder with `--out`"
        );
        ensure!(
            differences.is_empty(),
            "cannot resume {shown}: since it was started, there is a change in {}; undo that, or start anew without `--resume`",
            differences.join(" and ")
        );
        Ok(())
    }
}

/// The manifest and the small tables of a sweep.
pub fn read_sweep(folder: &Path) -> Result<Results> {
    Results::read(folder, Stored::<Manifest>::read(folder, Kind::Sweep)?.manifest)
}
