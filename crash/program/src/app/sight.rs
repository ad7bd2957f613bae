//! What a run has done to files that no crash image can show: natively, a system call's change
//! counts as durable at once. That is only true where it is synced in time, or no recovery looks.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Result;
use pmbench_model::Image;
use pmbench_native::{FileAction, FileEvent, Inode, Seen, Writing};
use pmbench_report::{FileChange, FileUsage, Finding};
use pmbench_trace::{Entry, Event, FileId, Note};

use super::config::DIR;
use super::recover::Recoverer;
use crate::other_files::{
    OtherFiles, foreign_stores, is_bookkeeping, resolve, shown, unsynced_change, untraced_file,
};
use crate::places::Places;

/// The most files that are probed for whether a recovery relies on them. Any further file is taken to matter.
const MAX_PROBES: usize = 64;

pub(super) struct OrdinaryFileChanges {
    dir: PathBuf,
    mapped: BTreeSet<FileId>,
    /// The files that a program has written without a mapping, each with the image after the last write.
    written: BTreeMap<FileId, Image>,
    unsynced_writes: BTreeSet<FileId>,
    /// Each with the folder whose sync it needs.
    unsynced_names: Vec<(Inode, Change)>,
    /// The changes whose sync has not come in time.
    late: Vec<Change>,
    others: OtherFiles,
}

struct Change {
    kind: FileChange,
    name: String,
    entry: Entry,
    /// It has the file under that name.
    image: Image,
}

fn name_of(file: FileId, image: &Image) -> Option<&str> {
    image.files().entries().find(|&(_, entry)| entry == Entry::File(file)).map(|(name, _)| name)
}

fn entry_at(name: &str, image: &Image) -> Option<Entry> {
    image.files().entries().find(|&(path, _)| path == name).map(|(_, entry)| entry)
}

impl OrdinaryFileChanges {
    pub(super) fn new(dir: PathBuf) -> Self {
        Self {
            dir,
            mapped: BTreeSet::new(),
            written: BTreeMap::new(),
            unsynced_writes: BTreeSet::new(),
            unsynced_names: Vec::new(),
            late: Vec::new(),
            others: OtherFiles::default(),
        }
    }

    pub(super) fn is_pm(&self, file: FileId) -> bool {
        file == FileId::POOL || self.mapped.contains(&file)
    }

    pub(super) fn take_mapping(&mut self, file: FileId) {
        self.mapped.insert(file);
    }

    pub(super) fn take(&mut self, event: Event) {
        if self.unsynced_writes.is_empty() && self.unsynced_names.is_empty() {
            return;
        }
        match event {
            // The store may survive a crash that the earlier change does not.
            Event::Store { address, .. } => self.miss_syncs(|file| file != FileId::of(address)),
            Event::Msync(span) if FileId::offset_of(span.address) == 0 => {
                let file = FileId::of(span.address);
                let bytes = self.written.get(&file).map_or(0, |image| image.files().length(file));
                if span.bytes >= bytes {
                    self.unsynced_writes.remove(&file);
                }
            }
            Event::Mark(_) | Event::Note(Note::Send, _) => self.end_operation(),
            _ => {}
        }
    }

    /// `image` has the write.
    pub(super) fn take_write(&mut self, file: FileId, writing: Writing, image: &Image) {
        if writing != Writing::ByTool {
            self.written.insert(file, image.clone());
        }
        if writing == Writing::Unmapped {
            self.unsynced_writes.insert(file);
        }
    }

    /// The images are those at the start of the run, before the event, and after it.
    pub(super) fn take_file(&mut self, event: &FileEvent, [start, before, after]: [&Image; 3]) {
        if !event.path.starts_with(&self.dir) {
            self.others.take(event);
        }
        let (kind, image) = match event.action {
            FileAction::Rename => (FileChange::Rename, after),
            FileAction::Remove if !event.is_by_tool => (FileChange::Removal, before),
            FileAction::Sync => {
                return self.unsynced_names.retain(|(folder, _)| *folder != event.status.inode);
            }
            FileAction::SyncEverything => {
                self.unsynced_writes.clear();
                return self.unsynced_names.clear();
            }
            _ => return,
        };
        let Some((path, folder)) = resolve(event.path) else { return };
        let Some(name) = path.strip_prefix(&self.dir).ok().and_then(Path::to_str) else { return };
        let Some(entry) = entry_at(name, image) else { return };
        let change = |kind| Change { kind, name: name.into(), entry, image: image.clone() };
        match (kind, entry) {
            (FileChange::Rename, Entry::File(file)) if self.unsynced_writes.remove(&file) => {
                self.late.push(change(FileChange::Write));
            }
            // A file that the run has made itself may come back, as it may be there before its removal.
            (FileChange::Removal, Entry::File(file)) if start.files().length(file) > 0 => {}
            (FileChange::Removal, _) => return,
            _ => {}
        }
        self.unsynced_names.push((folder, change(kind)));
    }

    pub(super) fn end_operation(&mut self) {
        self.miss_syncs(|_| true);
    }

    /// It is now too late to sync any change of a name, or a write to a file that `is_due`.
    fn miss_syncs(&mut self, is_due: impl Fn(FileId) -> bool) {
        self.late.extend(self.unsynced_names.drain(..).map(|(_, change)| change));
        for file in self.unsynced_writes.extract_if(.., |&file| is_due(file)) {
            let image = &self.written[&file];
            let is_known = |change: &Change| {
                change.entry == Entry::File(file) && change.kind == FileChange::Write
            };
            if let Some(name) = name_of(file, image).filter(|_| !self.late.iter().any(is_known)) {
                let (kind, entry) = (FileChange::Write, Entry::File(file));
                self.late.push(Change { kind, name: name.into(), entry, image: image.clone() });
            }
        }
    }

    /// The blind spots. `result` is what the run has left.
    pub(super) fn findings(
        &self,
        seen: &Seen,
        result: &Image,
        recoverer: &Recoverer,
    ) -> Result<Vec<Finding>> {
        let mut probes = 0;
        let mut matters = |entry: Entry, name: &str, image: &Image| {
            probes += 1;
            anyhow::Ok(match entry {
                _ if is_bookkeeping(Path::new(name)) => false,
                Entry::File(file) if !self.mapped.contains(&file) && probes <= MAX_PROBES => {
                    recoverer.relies_on(image, name, file)?
                }
                _ => true,
            })
        };
        let (mut findings, mut ordinary) = (Vec::new(), Vec::new());
        for (&file, image) in self.written.iter().filter(|(file, _)| !self.mapped.contains(file)) {
            let Some(name) = name_of(file, image) else { continue };
            if matters(Entry::File(file), name, image)? {
                findings.push(untraced_file(format!("{DIR}/{name}"), FileUsage::Ordinary));
                ordinary.push(Entry::File(file));
            }
        }
        for Change { kind, name, entry, image } in
            self.late.iter().filter(|it| !ordinary.contains(&it.entry))
        {
            if matters(*entry, name, image)? {
                findings.push(unsynced_change(format!("{DIR}/{name}"), *kind));
            }
        }

        let (_, mut used) = recoverer.files_used(result)?;
        used.foreign_stores.extend(seen.foreign_stores.clone());
        let places = &Places(&recoverer.shell.tracer);
        findings.extend(foreign_stores(
            &used.foreign_stores,
            FileUsage::MappedOutsideFolder,
            places,
        ));
        for file in
            self.others.written().filter(|file| !used.foreign_stores.contains_key(&file.path))
        {
            if file.is_synced || used.others.contains(&file.status.inode) {
                findings.push(untraced_file(shown(&file.path), FileUsage::Ordinary));
            }
        }
        Ok(findings)
    }
}
