//! What a crash image has of each call that a program made before the crash.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use pmbench_agent::program::{CallKind, Extent, FileCall, Identity, Listed};
use pmbench_crash_guest::read_trace;
use pmbench_report::{Call, Fate};
use pmbench_trace::{Event, Note};

/// Earlier calls are not looked at.
const MAX_CALLS: usize = 2000;

pub(super) struct Calls<'a> {
    /// The last calls before the crash, and then the next change of the same operation.
    pub(super) made: Vec<CallAtCrash<'a>>,
    pub(super) begun_before_crash: usize,
    /// The places in `made` of the writes whose data has been asked for.
    asked: Vec<usize>,
}

pub(super) struct CallAtCrash<'a> {
    pub(super) call: &'a FileCall,
    pub(super) fate: Fate,
    /// A sync of its file or folder has ended before the crash.
    pub(super) is_synced: bool,
    /// It belongs to the operation that the crash has hit.
    pub(super) is_recent: bool,
    /// The name that its file has in the image.
    pub(super) found_as: Option<String>,
}

/// The files of a crash image.
struct Files<'a> {
    listing: &'a [Listed],
    /// Whether the file system keeps its inode numbers. If not, a file is known by its names.
    has_inodes: bool,
    names: HashMap<Identity, HashSet<&'a str>>,
}

impl CallAtCrash<'_> {
    pub(super) fn as_reported(&self) -> Call {
        let FileCall { kind, path, to, offset, bytes, .. } = self.call.clone();
        let has_size = kind.changes_data();
        Call { kind, path, to, offset, bytes: if has_size { bytes } else { 0 }, fate: self.fate }
    }

    pub(super) fn is_change(&self) -> bool {
        self.call.kind.changes_data() || self.call.kind.changes_names()
    }
}

impl Files<'_> {
    fn is(&self, listed: &Listed, file: Identity) -> bool {
        if !self.has_inodes {
            return self.names.get(&file).is_some_and(|names| names.contains(&*listed.path));
        }
        // Not every recovery keeps the time of birth, so it counts only where it has to.
        let is_reused =
            || self.names.keys().any(|other| other.inode == file.inode && *other != file);
        listed.file == file || (listed.file.inode == file.inode && !is_reused())
    }

    fn find(&self, file: Identity) -> Option<&Listed> {
        self.listing.iter().find(|listed| self.is(listed, file))
    }

    fn at(&self, path: &str) -> Option<&Listed> {
        self.listing.iter().find(|listed| listed.path == path)
    }

    /// None if a lost folder hides it.
    fn has_change_of_name(&self, call: &FileCall) -> Option<bool> {
        let path = call.to.as_ref().unwrap_or(&call.path);
        if let Some((folder, _)) = path.rsplit_once('/') {
            self.at(folder)?;
        }
        let leads_to_file = self.at(path).is_some_and(|listed| self.is(listed, call.file));
        Some(match call.kind {
            CallKind::Remove => !leads_to_file,
            CallKind::Rename if !self.has_inodes => leads_to_file && self.at(&call.path).is_none(),
            _ => leads_to_file,
        })
    }
}

impl<'a> Calls<'a> {
    /// The power fails before the event `crash` of the trace, which numbers the calls.
    pub(super) fn at(crash: u64, all: &'a [FileCall], trace: &[u8]) -> Result<Self> {
        let (mut reader, mut made, mut places) =
            (read_trace(trace)?, Vec::<CallAtCrash>::new(), HashMap::new());
        let mut next = None;
        while let Some(record) = reader.read()? {
            let is_before = record.number < crash;
            match record.event {
                Event::Mark(_) if is_before => made.iter_mut().for_each(|it| it.is_recent = false),
                Event::Mark(_) => break,
                Event::Note(note @ (Note::Call | Note::Return), [span, _]) => {
                    let Some(call) = all.get(span.address as usize).filter(|it| it.has_worked)
                    else {
                        continue;
                    };
                    let new = |fate| CallAtCrash {
                        call,
                        fate,
                        is_synced: false,
                        is_recent: true,
                        found_as: None,
                    };
                    match (note, is_before) {
                        (Note::Call, true) => {
                            places.insert(span.address, made.len());
                            made.push(new(Fate::Interrupted));
                        }
                        (Note::Return, true) => made[places[&span.address]].fate = Fate::Returned,
                        (Note::Call, false) if next.is_none() => {
                            next = Some(new(Fate::NotMade)).filter(CallAtCrash::is_change);
                        }
                        _ => {}
                    }
                }
                _ => {}
            }
        }
        let begun_before_crash = made.len();
        made.drain(..made.len().saturating_sub(MAX_CALLS));
        made.extend(next);
        note_syncs(&mut made);
        Ok(Self { made, begun_before_crash, asked: Vec::new() })
    }

    /// Judges by names and sizes. Gives the extents whose data decides the rest.
    pub(super) fn hold_against(&mut self, listing: &[Listed], has_inodes: bool) -> Vec<Extent> {
        let mut names = HashMap::<_, HashSet<_>>::new();
        for CallAtCrash { call, .. } in &self.made {
            names
                .entry(call.file)
                .or_default()
                .extend([&*call.path].into_iter().chain(call.to.as_deref()));
        }
        let files = Files { listing, has_inodes, names };
        let is_map = |made: &&CallAtCrash| made.call.kind == CallKind::Map;
        let mapped =
            HashSet::<_>::from_iter(self.made.iter().filter(is_map).map(|it| it.call.file));

        // From the last call backwards, since a later change hides what became of an earlier one.
        let (mut later_names, mut later_data) = (Vec::<&str>::new(), Vec::<&FileCall>::new());
        let mut extents = Vec::new();
        for (place, made) in
            self.made.iter_mut().enumerate().rev().filter(|(_, it)| it.fate != Fate::NotMade)
        {
            let (call, found) = (made.call, files.find(made.call.file));
            made.found_as = found.map(|listed| listed.path.clone());
            let mut later = later_data.iter().filter(|it| it.file == call.file);
            let is_kept = match (call.kind, found) {
                (kind, _) if kind.changes_names() => {
                    let path = call.to.as_ref().unwrap_or(&call.path);
                    let is_hidden = later_names.iter().any(|later| is_within(path, later));
                    files.has_change_of_name(call).filter(|_| !is_hidden)
                }
                (CallKind::Truncate, Some(listed)) if listed.bytes == call.bytes => Some(true),
                (CallKind::Truncate, Some(_)) => later.next().is_none().then_some(false),
                (CallKind::Write, Some(listed)) if !later.any(|it| hides_write(it, call)) => {
                    let is_too_short = listed.bytes < call.offset + call.bytes;
                    if !is_too_short && call.hash.is_some() && !mapped.contains(&call.file) {
                        self.asked.push(place);
                        extents.push(Extent {
                            path: listed.path.clone(),
                            offset: call.offset,
                            bytes: call.bytes,
                        });
                    }
                    is_too_short.then_some(false)
                }
                _ => None,
            };
            made.settle(is_kept);
            if call.kind.changes_names() {
                later_names.extend(call.to.as_deref());
                later_names.extend((call.kind != CallKind::Link).then_some(&*call.path));
            } else if call.kind.changes_data() {
                later_data.push(call);
            }
        }
        extents
    }

    /// `hashes` has one for each extent that [`Self::hold_against`] has given.
    pub(super) fn hold_against_data(&mut self, hashes: &[Option<u64>]) {
        for (&place, hash) in self.asked.iter().zip(hashes) {
            let made = &mut self.made[place];
            made.settle(Some(*hash == made.call.hash));
        }
    }
}

impl CallAtCrash<'_> {
    fn settle(&mut self, is_kept: Option<bool>) {
        match is_kept {
            Some(true) => self.fate = Fate::Kept,
            Some(false) if self.fate == Fate::Returned => self.fate = Fate::Lost,
            _ => {}
        }
    }
}

fn note_syncs(made: &mut [CallAtCrash]) {
    let (mut synced_inodes, mut is_all_synced) = (HashSet::new(), false);
    for made in made.iter_mut().rev().filter(|made| made.fate == Fate::Returned) {
        match made.call.kind {
            CallKind::Sync => _ = synced_inodes.insert(made.call.file.inode),
            CallKind::SyncAll => is_all_synced = true,
            _ => {
                let call = made.call;
                made.is_synced = is_all_synced
                    || call.is_synchronous
                    || synced_inodes.contains(&call.dirty_inode());
            }
        }
    }
}

fn is_within(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

fn hides_write(later: &FileCall, write: &FileCall) -> bool {
    let end = write.offset + write.bytes;
    match later.kind {
        CallKind::Truncate => later.bytes < end,
        _ => later.offset < end && write.offset < later.offset.saturating_add(later.bytes),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn file(inode: u64, born: u64) -> Identity {
        Identity { inode, birth: Some(Duration::from_secs(born)) }
    }

    fn call(kind: CallKind, path: &str, file: Identity) -> FileCall {
        let (path, to) =
            path.split_once('>').map_or((path, None), |(from, to)| (from, Some(to.into())));
        FileCall {
            kind,
            path: path.into(),
            to,
            file,
            folder: 1,
            bytes: 4,
            hash: Some(7),
            ..FileCall::default()
        }
    }

    /// All calls have returned. A file of the image has four bytes, and those have the hash `data`.
    fn fates(
        calls: &[FileCall],
        image: &[(&str, Identity)],
        data: u64,
        has_inodes: bool,
    ) -> Vec<Fate> {
        let made = |call| CallAtCrash {
            call,
            fate: Fate::Returned,
            is_synced: false,
            is_recent: true,
            found_as: None,
        };
        let mut calls = Calls {
            made: calls.iter().map(made).collect(),
            begun_before_crash: 0,
            asked: Vec::new(),
        };
        let listing = Vec::from_iter(image.iter().map(|&(path, file)| Listed {
            path: path.into(),
            file,
            bytes: 4,
        }));
        let extents = calls.hold_against(&listing, has_inodes);
        calls.hold_against_data(&vec![Some(data); extents.len()]);
        calls.made.iter().map(|made| made.fate).collect()
    }

    #[test]
    fn a_file_is_followed_through_a_rename_and_told_from_an_earlier_one_with_its_inode() {
        use Fate::*;
        let (old, new) = (file(12, 1), file(12, 2));
        let calls = [
            call(CallKind::Remove, "gone", old),
            call(CallKind::Create, "draft", new),
            call(CallKind::Write, "draft", new),
            call(CallKind::Rename, "draft>config", new),
        ];
        assert_eq!(fates(&calls, &[("config", new)], 7, true), [Kept, Returned, Kept, Kept]);
        assert_eq!(fates(&calls, &[("config", new)], 0, true), [Kept, Returned, Lost, Kept]);
        assert_eq!(
            fates(&calls, &[("config", old), ("gone", old)], 7, true),
            [Lost, Returned, Returned, Lost]
        );
        assert_eq!(
            fates(&calls, &[("config", file(99, 9))], 0, false),
            [Kept, Returned, Lost, Kept]
        );
    }

    #[test]
    fn nothing_is_said_of_a_call_that_a_later_one_or_a_lost_folder_hides() {
        use Fate::*;
        let (folder, data) = (file(2, 1), file(3, 1));
        let calls = [
            call(CallKind::MakeFolder, "a", folder),
            call(CallKind::Create, "a/f", data),
            call(CallKind::Write, "a/f", data),
            call(CallKind::Write, "a/f", data),
        ];
        assert_eq!(fates(&calls, &[], 0, true), [Lost, Returned, Returned, Returned]);
        assert_eq!(
            fates(&calls, &[("a", folder), ("a/f", data)], 0, true),
            [Kept, Kept, Returned, Lost]
        );
    }
}
