//! The result folder of a campaign. `docs/reference/crash/findings.md` describes it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use pmbench_agent::Tree;
use pmbench_crash_guest::{Config, Field};
use pmbench_fuzz::{Counts, Tested};
use pmbench_model::CrashImage;
use pmbench_report::TestResult;
use pmbench_schema::{ConfigSource, History, Shard, Versions};
use pmbench_store::{Kind, Stored, read_json, write_json};
use pmbench_tester::{Checked, stored};
use pmbench_trace::Sizes;
use serde::{Deserialize, Serialize};
use strum::VariantArray;

use crate::suite::Source;

/// The folder of the sequences that the fuzzer has saved.
pub(crate) const SAVED_TESTS: &str = "found";
const RESULT: &str = "result.json";

/// All that it takes to go on with a campaign, or to replay a finding.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) format: u32,
    #[serde(flatten)]
    pub(crate) history: History,
    pub(crate) name: String,
    pub(crate) started: String,
    pub(crate) kernel: PathBuf,
    /// Of the kernel and of the modules that the config gives as files.
    pub(crate) code_digest: String,
    /// Where the config's relative paths start.
    pub(crate) working_folder: PathBuf,
    pub(crate) config: ConfigSource,
    /// Those of all shards.
    pub(crate) tests: Vec<Source>,
    pub(crate) shard: Option<Shard>,
    /// The names of the fields that are not held against the running system.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) unkept_fields: Vec<String>,
    /// With `--fuzz`. The tests are then the sequences that it has saved.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) fuzzing: Option<Fuzzing>,
}

/// What the fuzzer has done in all its starts.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Fuzzing {
    pub(crate) counts: Counts,
    /// What was checked at the ends of operations, which every sequence has.
    pub(crate) images_at_ends: usize,
    pub(crate) ends: usize,
    /// What was checked within operations.
    pub(crate) tested: Tested,
    pub(crate) untested_cases: usize,
    /// The operations that the file system does not have.
    pub(crate) lacking: Vec<String>,
    /// For each test: its name, after how many seconds it was found, and whether it is minimal.
    pub(crate) saved: Vec<(String, f64, bool)>,
    /// Seconds, call stacks and blocks.
    pub(crate) progress: Vec<(f64, u64, u64)>,
}

pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    pub(crate) manifest: Manifest,
}

impl AsRef<History> for Manifest {
    fn as_ref(&self) -> &History {
        &self.history
    }
}

impl From<Stored<Manifest>> for Folder {
    fn from(stored: Stored<Manifest>) -> Self {
        Self { path: stored.path, manifest: stored.manifest }
    }
}

impl Manifest {
    /// For a campaign that starts now, on this machine.
    pub(crate) fn new(
        config: &Config,
        source: ConfigSource,
        tests: Vec<Source>,
        shard: Option<Shard>,
    ) -> Result<Self> {
        let qemu = pmbench_crash_guest::TracingQemu::find()?.version;
        let code = config.code(Path::new(""))?;
        Ok(Self {
            format: Kind::Campaign.format(),
            history: History::new(Versions::current(Some(qemu))),
            name: config.name.clone(),
            started: jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%S%.3fZ").to_string(),
            code_digest: code.digest()?,
            kernel: code.kernel,
            working_folder: std::env::current_dir().context("cannot find the current folder")?,
            config: source,
            tests,
            shard,
            unkept_fields: Vec::new(),
            fuzzing: None,
        })
    }

    pub(crate) fn note_unkept_fields(&mut self, fields: &[Field]) {
        self.unkept_fields = fields.iter().map(|field| field.name().into()).collect();
    }

    pub(crate) fn unkept_fields(&self) -> Vec<Field> {
        let is_unkept = |field: &&Field| self.unkept_fields.iter().any(|name| name == field.name());
        Field::VARIANTS.iter().filter(is_unkept).copied().collect()
    }

    pub(crate) fn own_tests(&self) -> impl Iterator<Item = &Source> {
        let is_own = |(at, _): &(usize, &Source)| self.shard.is_none_or(|shard| shard.has(*at));
        self.tests.iter().enumerate().filter(is_own).map(|(_, test)| test)
    }

    /// Results of different set-ups must never end up in one table.
    pub(crate) fn differences(&self, other: &Self) -> Vec<String> {
        let same = [
            ("the config", self.config.text == other.config.text),
            ("the set of options", self.config.overrides == other.config.overrides),
            ("the set of tests", self.tests == other.tests),
            ("`--fuzz`", self.fuzzing.is_some() == other.fuzzing.is_some()),
            ("the kernel or a module", self.code_digest == other.code_digest),
        ];
        same.into_iter().filter(|(_, is_same)| !is_same).map(|(what, _)| what.into()).collect()
    }
}

impl Folder {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Stored::read(path, Kind::Campaign).map(Self::from)
    }

    pub(crate) fn write_manifest(&self) -> Result<()> {
        write_json(&self.path.join(Kind::Campaign.manifest()), &self.manifest)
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
                read_json(&path).map_err(|error| {
                    anyhow!("{error:#}; or remove it, and `--resume` repeats its test")
                })
            })
            .transpose()
    }

    /// The result comes last, since it says that the rest is there.
    pub(crate) fn store(
        &self,
        Checked { result, witnesses, .. }: &Checked<Tree>,
        sizes: Sizes,
    ) -> Result<()> {
        for (finding, image) in witnesses {
            stored::write_image(&self.witness_path(&result.name, finding), image, sizes)?;
        }
        write_json(&self.of_test(&result.name).join(RESULT), result)
    }

    pub(crate) fn witness(&self, test: &str, finding: &str) -> Result<CrashImage> {
        stored::read_image(&self.witness_path(test, finding))
    }
}
