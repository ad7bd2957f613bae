//! The result folder of a campaign. `docs/crash-results.md` describes it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pmbench_model::CrashImage;
use pmbench_schema::{ConfigSource, Shard, replace_file};
use pmbench_tester::{Checked, TestResult, stored};
use pmbench_trace::Sizes;
use serde::{Deserialize, Serialize};

use crate::suite::Source;

pub(crate) const FORMAT: u32 = 1;
pub const MANIFEST: &str = "campaign.json";
const RESULT: &str = "result.json";

/// All that it takes to go on with a campaign, or to replay a finding.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) format: u32,
    pub(crate) pmbench: String,
    pub(crate) name: String,
    pub(crate) started: String,
    pub(crate) qemu: String,
    pub(crate) kernel: PathBuf,
    /// Of the kernel and of the modules that the config gives as files.
    pub(crate) code_digest: String,
    /// Where the config's relative paths start.
    pub(crate) working_folder: PathBuf,
    pub(crate) config: ConfigSource,
    /// Those of all shards.
    pub(crate) tests: Vec<Source>,
    pub(crate) shard: Option<Shard>,
}

pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) manifest: Manifest,
}

/// The campaign of this name in `parent` that was started last.
pub fn latest_folder(parent: &Path, name: &str) -> Result<PathBuf> {
    let folders = fs::read_dir(parent)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| Folder::open(&entry.path()).ok());
    let latest = folders
        .filter(|folder| folder.manifest.name == name)
        .map(|folder| (folder.manifest.started, folder.path))
        .max();
    latest.map(|(_, path)| path).with_context(|| {
        format!(
            "{}/ has no crash test named {name:?} to resume; name its folder with `--out`",
            parent.display()
        )
    })
}

/// None if the folder is not a campaign's.
pub fn name_of(path: &Path) -> Option<String> {
    Folder::is_one(path)
        .then(|| Folder::open(path).map(|folder| folder.manifest.name).unwrap_or_default())
}

impl Manifest {
    pub(crate) fn own_tests(&self) -> impl Iterator<Item = &Source> {
        let is_own = |(at, _): &(usize, &Source)| self.shard.is_none_or(|shard| shard.has(*at));
        self.tests.iter().enumerate().filter(is_own).map(|(_, test)| test)
    }

    /// Results of different set-ups must never end up in one table.
    pub(crate) fn difference(&self, earlier: &Self) -> Option<&'static str> {
        let same = [
            ("config", self.config.text == earlier.config.text),
            ("set of options", self.config.overrides == earlier.config.overrides),
            ("set of tests", self.tests == earlier.tests),
            ("kernel or module", self.code_digest == earlier.code_digest),
        ];
        same.into_iter().find(|(_, is_same)| !is_same).map(|(what, _)| what)
    }

    pub(crate) fn check_is_like(&self, earlier: &Self) -> Result<()> {
        match self.difference(earlier).or((self.shard != earlier.shard).then_some("`--shard`")) {
            Some(what) => bail!(
                "it was started with another {what}; repeat that command with `--resume`, or start anew without"
            ),
            None => Ok(()),
        }
    }
}

impl Folder {
    pub(crate) fn create(path: &Path, manifest: Manifest) -> Result<Self> {
        fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))?;
        replace_file(&path.join(MANIFEST), &serde_json::to_vec_pretty(&manifest)?)?;
        Ok(Self { path: path.into(), manifest })
    }

    pub(crate) fn is_one(path: &Path) -> bool {
        path.join(MANIFEST).exists()
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        let (file, shown) = (path.join(MANIFEST), path.display());
        ensure!(
            Self::is_one(path),
            "{shown} has no {MANIFEST}; name a result folder of `pmbench crash fs` or `crash app`"
        );
        Ok(Self { path: path.into(), manifest: stored::read_manifest(&file, FORMAT)? })
    }

    /// Until the file is dropped.
    pub(crate) fn lock(&self) -> Result<File> {
        let file = File::open(&self.path)?;
        let is_taken = matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock));
        ensure!(!is_taken, "another pmbench is writing to {}; wait for it", self.path.display());
        Ok(file)
    }

    pub(crate) fn of_test(&self, name: &str) -> PathBuf {
        self.path.join("tests").join(pmbench_schema::text::file_name(name))
    }

    /// Makes the test's folder.
    pub(crate) fn trace_path(&self, test: &str) -> Result<PathBuf> {
        let folder = self.of_test(test);
        fs::create_dir_all(&folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(folder.join("trace"))
    }

    fn witness_path(&self, test: &str, finding: &str) -> PathBuf {
        let own = finding.strip_prefix(test).unwrap_or(finding);
        self.of_test(test).join(pmbench_schema::text::file_name(own) + ".image")
    }

    pub(crate) fn has_result(&self, test: &str) -> bool {
        self.of_test(test).join(RESULT).exists()
    }

    /// None unless the test is finished.
    pub(crate) fn result(&self, test: &str) -> Result<Option<TestResult>> {
        let path = self.of_test(test).join(RESULT);
        path.exists()
            .then(|| {
                stored::read_json(&path)
                    .context("remove that file, and `--resume` repeats its test")
            })
            .transpose()
    }

    /// The result comes last, since it says that the rest is there.
    pub(crate) fn store(
        &self,
        Checked { result, witnesses, .. }: &Checked,
        sizes: Sizes,
    ) -> Result<()> {
        for (finding, image) in witnesses {
            stored::write_image(&self.witness_path(&result.name, finding), image, sizes)?;
        }
        replace_file(&self.of_test(&result.name).join(RESULT), &serde_json::to_vec_pretty(result)?)
    }

    pub(crate) fn witness(&self, test: &str, finding: &str) -> Result<CrashImage> {
        stored::read_image(&self.witness_path(test, finding))
    }
}
