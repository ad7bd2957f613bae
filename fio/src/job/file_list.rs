//! The files that a job lists. Unlike other options, each `filename` and `opendir` adds to the
//! earlier ones, and fio puts the `directory` of that moment before its names.

use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::guard::split_list;
use crate::{Section, Setting, units};

const MAX_LINES: usize = 1024;

#[derive(Clone, Debug, Default)]
pub(crate) struct FileList {
    /// The first of the latest `directory`, which is the only one that listed files get.
    directory: Option<Arc<str>>,
    filenames: Vec<Line>,
    opendirs: Vec<Line>,
    /// How many of the names fio uses. An `nrfiles` in a later section can lower that.
    used: u64,
}

/// Every job inherits the lines of `[global]`, so their text is shared.
#[derive(Clone, Debug)]
struct Line {
    setting: Arc<Setting>,
    directory: Option<Arc<str>>,
}

/// One name, before any path is resolved.
#[derive(Debug)]
pub(crate) struct Listed {
    pub(crate) name: String,
    pub(crate) directory: Option<Arc<str>>,
    /// The option and its place.
    pub(crate) cause: String,
}

impl FileList {
    pub(super) fn add_section(&mut self, section: &Section) -> Result<()> {
        for setting in &section.settings {
            match setting.key.as_str() {
                "directory" => self.change_directory(setting),
                "opendir" => self.opendirs.push(self.line(setting)),
                "nrfiles" => self.used = units::count(setting.text()).unwrap_or(u64::MAX),
                _ => {}
            }
        }
        // fio reads a section's `filename` lines after all its others.
        for setting in section.settings.iter().filter(|setting| setting.key == "filename") {
            if setting.is_override {
                self.filenames.clear();
            }
            if self.filenames.is_empty() {
                self.used = 0;
            }
            self.used = self.used.saturating_add(split_list(setting.text()).len() as u64);
            self.filenames.push(self.line(setting));
        }
        ensure!(
            self.filenames.len() + self.opendirs.len() <= MAX_LINES,
            "{}: a job has at most {MAX_LINES} `filename` and `opendir` lines; join names with `:`",
            section.origin
        );
        Ok(())
    }

    fn change_directory(&mut self, setting: &Setting) {
        self.directory = split_list(setting.text()).first().map(|first| first.as_str().into());
        if setting.is_override {
            for line in &mut self.filenames {
                line.directory = self.directory.clone();
            }
        }
    }

    fn line(&self, setting: &Setting) -> Line {
        Line { setting: Arc::new(setting.clone()), directory: self.directory.clone() }
    }

    /// The names from `filename` that fio uses.
    pub(crate) fn names(&self) -> Vec<Listed> {
        // Among the files of an `opendir` their places are not known, so all of them count.
        let used = if self.opendirs.is_empty() { self.used.max(1) } else { u64::MAX };
        let all = self.filenames.iter().flat_map(|line| {
            split_list(line.setting.text()).into_iter().map(|name| line.listed(name))
        });
        all.take(used.try_into().unwrap_or(usize::MAX)).collect()
    }

    pub(crate) fn opendirs(&self) -> Vec<Listed> {
        self.opendirs.iter().map(|line| line.listed(line.setting.text().into())).collect()
    }

    /// For a name that fio adds once it has read all options.
    pub(crate) fn late_name(&self, name: &str, cause: String) -> Listed {
        Listed { name: name.into(), directory: self.directory.clone(), cause }
    }
}

impl Line {
    fn listed(&self, name: String) -> Listed {
        let is_whole_path = self.setting.is_override && name.starts_with('/');
        let directory = self.directory.clone().filter(|_| !is_whole_path);
        Listed { name, directory, cause: self.setting.place() }
    }
}

impl Listed {
    /// As fio joins them: the directory goes before an absolute name too.
    pub(crate) fn joined(&self) -> String {
        match &self.directory {
            Some(directory) => format!("{directory}/{}", self.name),
            None => self.name.clone(),
        }
    }
}
