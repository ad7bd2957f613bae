//! The programs and files of this machine that a workload needs in a guest.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pmbench_host::find_program;
use pmbench_schema::file::read_plain;
use pmbench_schema::units::MIB;
use pmbench_vm::Guest;

use crate::config::{Backing, Line, Matrix, Work};
use crate::template;

/// The guest keeps its files in memory.
const MAX_FILE_BYTES: u64 = 256 * MIB;
/// Where the guest's commands start.
const WORK_FOLDER: &str = "/work";
/// The guest has its own.
const KERNEL_FOLDERS: [&str; 3] = ["/dev", "/proc", "/sys"];

#[derive(Default)]
pub(super) struct HostFiles {
    /// By their names in `PATH`.
    programs: BTreeSet<(String, PathBuf)>,
    /// As the config names them.
    files: BTreeSet<PathBuf>,
}

impl HostFiles {
    /// `listed` are the files and folders of `vm.files`.
    pub(super) fn new(matrix: &Matrix, listed: &[String]) -> Result<Self> {
        let mut host_files = Self::default();
        let is_raw = |backing: &Backing| matches!(backing, Backing::RawDevice(_));
        let has_raw_device = matrix.targets.iter().any(|target| is_raw(&target.backing));
        let mut scripts = BTreeSet::new();
        for case in &matrix.cases {
            match &case.work {
                Work::Pattern { .. } if matrix.why_fio.is_none() && !has_raw_device => {}
                Work::Pattern { .. } | Work::Jobs(_) => drop(scripts.insert("fio".to_owned())),
                Work::Command(command) => {
                    let Line::Shell(shell) = &command.line else { continue };
                    let mut values = shell.values.clone();
                    // Nothing of this machine is under it.
                    values.push((crate::command::FOLDER_PLACEHOLDER.into(), "/proc".into()));
                    for script in shell.setup.iter().chain([&shell.command]).chain(&shell.teardown)
                    {
                        scripts.insert(template::fill(script, &values)?);
                    }
                }
            }
        }
        scripts.iter().for_each(|script| host_files.add_all_named_in(script));
        for path in listed {
            host_files
                .add_listed(path.as_ref())
                .with_context(|| format!("`files` in [vm] has {path}"))?;
        }
        Ok(host_files)
    }

    /// Any word may name a program or a file. One that only looks so does no harm.
    fn add_all_named_in(&mut self, script: &str) {
        // The guest has this very binary under that name.
        for word in template::words(script).filter(|word| *word != "pmbench") {
            let path = Path::new(word);
            if path.is_file() && !KERNEL_FOLDERS.iter().any(|folder| path.starts_with(folder)) {
                if self.files.insert(path.into()) {
                    self.add_all_named_in_script_file(path);
                }
            } else if let Some(program) = find_program(word).filter(|_| !word.contains('/'))
                && self.programs.insert((word.into(), program.clone()))
            {
                self.add_interpreter_of(&program);
            }
        }
    }

    fn add_all_named_in_script_file(&mut self, path: &Path) {
        if let Some(script) = script_in(path) {
            self.add_all_named_in(&script);
        }
    }

    fn add_interpreter_of(&mut self, program: &Path) {
        if let Some(script) = script_in(program) {
            self.add_all_named_in(script.lines().next().unwrap_or_default());
        }
    }

    fn add_listed(&mut self, path: &Path) -> Result<()> {
        if path.is_dir() && !path.is_symlink() {
            return crate::host::entries(path).iter().try_for_each(|entry| self.add_listed(entry));
        }
        ensure!(path.is_file(), "{} is no file; correct its name", path.display());
        self.files.insert(path.into());
        Ok(())
    }

    /// How much memory it takes in the guest, without libraries.
    pub(super) fn bytes(&self) -> u64 {
        let paths = self.programs.iter().map(|(_, path)| path).chain(&self.files);
        paths.filter_map(|path| path.metadata().ok()).map(|metadata| metadata.len()).sum()
    }

    /// A line for the user, unless it is empty.
    pub(super) fn describe(&self) -> Option<String> {
        const MAX_NAMES: usize = 12;
        let programs = self.programs.iter().map(|(name, _)| name.clone());
        let mut names =
            Vec::from_iter(programs.chain(self.files.iter().map(|it| it.display().to_string())));
        if names.len() > MAX_NAMES {
            let rest = names.split_off(MAX_NAMES).len();
            names.push(format!("and {rest} more"));
        }
        (!names.is_empty()).then(|| format!("  from this machine: {}", names.join(", ")))
    }

    pub(super) fn pack(&self, guest: &mut Guest) -> Result<()> {
        guest.programs.extend(self.programs.iter().cloned());
        for path in &self.files {
            let contents = read_plain(path, MAX_FILE_BYTES)
                .with_context(|| format!("cannot hand {} to the guest", path.display()))?;
            if contents.starts_with(b"\x7fELF") {
                // Its libraries come along this way.
                guest.programs.push((in_guest(path), path.clone()));
            } else {
                guest.files.push((in_guest(path), contents));
            }
        }
        Ok(())
    }
}

fn script_in(path: &Path) -> Option<String> {
    let bytes = read_plain(path, MIB).ok()?;
    let is_script = bytes.starts_with(b"#!") || path.extension().is_some_and(|it| it == "sh");
    is_script.then(|| String::from_utf8_lossy(&bytes).into())
}

/// Where the guest's commands find the file under the same name.
fn in_guest(path: &Path) -> String {
    let mut resolved = PathBuf::from(WORK_FOLDER);
    for component in path.components() {
        match component {
            Component::ParentDir => drop(resolved.pop()),
            Component::CurDir => {}
            other => resolved.push(other),
        }
    }
    resolved.to_string_lossy().into()
}
