//! Reads a whole tree.

use std::fmt::Write;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::libc;
use pmbench_agent::{Entry, Kind, Tree};
use xxhash_rust::xxh3::Xxh3Default;

use crate::clock;

/// A damaged directory may contain itself, or never end.
const MAX_DEPTH: usize = 64;
const MAX_ENTRIES: usize = 100_000;
const SHOWN_CHARACTERS: usize = 160;
const MIN_RUN: usize = 12;
const PIECE_BYTES: u64 = 1 << 20;

/// Each entry with its path on this system.
pub(crate) fn entries(root: &Path, max_bytes: u64) -> Result<Vec<(PathBuf, Entry)>> {
    let (mut all, mut next) = (Vec::new(), vec![(root.to_owned(), 0)]);
    while let Some((path, depth)) = next.pop() {
        let name = format!("/{}", path.strip_prefix(root)?.as_os_str().as_bytes().escape_ascii());
        ensure!(depth < MAX_DEPTH && all.len() < MAX_ENTRIES, "the tree does not end at {name}");
        let failure = format!("cannot read {name}");
        let (entry, names) = read(&path, name, max_bytes).context(failure)?;
        next.extend(names.into_iter().rev().map(|path| (path, depth + 1)));
        all.push((path, entry));
    }
    Ok(all)
}

pub(crate) fn tree(root: &Path, max_bytes: u64) -> Result<Tree> {
    Ok(Tree(entries(root, max_bytes)?.into_iter().map(|(_, entry)| entry).collect()))
}

fn read(path: &Path, name: String, max_bytes: u64) -> Result<(Entry, Vec<PathBuf>)> {
    // First, since reading changes the time of access.
    let (status, mut children) = (fs::symlink_metadata(path)?, Vec::new());
    let (kind, content) = if status.is_dir() {
        let listed = fs::read_dir(path)?.take(MAX_ENTRIES).map(|child| Ok(child?.path()));
        children = listed.collect::<io::Result<_>>()?;
        children.sort();
        ensure!(children.windows(2).all(|pair| pair[0] != pair[1]), "it lists a name twice");
        (Kind::Directory, String::new())
    } else if status.is_symlink() {
        (Kind::Symlink, describe(fs::read_link(path)?.as_os_str().as_bytes())?)
    } else if status.is_file() {
        (Kind::File, file_content(path, max_bytes)?)
    } else {
        (Kind::Special, format!("type {:o}, device {:#x}", status.mode() >> 12, status.rdev()))
    };
    let entry = Entry {
        path: name,
        kind,
        inode: status.ino(),
        mode: status.mode() & 0o7777,
        owner: (status.uid(), status.gid()),
        links: status.nlink(),
        bytes: status.size(),
        blocks: status.blocks(),
        content,
        xattrs: xattrs(path)?,
        times: Some([status.atime(), status.mtime(), status.ctime()].map(clock::relative)),
    };
    Ok((entry, children))
}

pub(crate) fn file_content(path: &Path, max_bytes: u64) -> io::Result<String> {
    describe(File::options().read(true).custom_flags(libc::O_NOATIME).open(path)?.take(max_bytes))
}

fn xattrs(path: &Path) -> io::Result<Vec<String>> {
    let mut names = match xattr::list(path) {
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Vec::new(),
        listed => Vec::from_iter(listed?),
    };
    names.sort();
    let pair = |name: &std::ffi::OsString| {
        let value = xattr::get(path, name)?.unwrap_or_default();
        Ok(format!("{} = {}", name.as_bytes().escape_ascii(), describe(&value[..])?))
    };
    names.iter().map(pair).collect()
}

/// Quoted text, with a run of one byte as `"a"*4096`. Different contents never look the same.
fn describe(mut from: impl Read) -> io::Result<String> {
    let (mut piece, mut hasher, mut text) = (Vec::new(), Xxh3Default::new(), String::new());
    from.by_ref().take(PIECE_BYTES).read_to_end(&mut piece)?;
    let mut rest = &piece[..];
    while !rest.is_empty() && text.len() < SHOWN_CHARACTERS {
        let run = rest.iter().take_while(|&&byte| byte == rest[0]).count();
        let starts_run = |window: &[u8]| window.iter().all(|&byte| byte == window[0]);
        let plain = rest.len().min(SHOWN_CHARACTERS / 2);
        let plain = rest.windows(MIN_RUN).take(plain).position(starts_run).unwrap_or(plain);
        let _ = match plain {
            0 => write!(text, " \"{}\"*{run}", rest[..1].escape_ascii()),
            _ => write!(text, " \"{}\"", rest[..plain].escape_ascii()),
        };
        rest = &rest[if plain == 0 { run } else { plain }..];
    }
    if !rest.is_empty() || piece.len() as u64 == PIECE_BYTES {
        while !piece.is_empty() {
            hasher.update(&piece);
            piece.clear();
            from.by_ref().take(PIECE_BYTES).read_to_end(&mut piece)?;
        }
        let _ = write!(text, " and more, hash {:016x}", hasher.digest());
    }
    Ok(text.trim_start().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contents_are_short_and_never_alike() {
        let data = [b"one\n", &[b'a'; 5000][..], &[0; 12], b"\"\xff"].concat();
        assert_eq!(describe(&data[..]).unwrap(), r#""one\n" "a"*5000 "\x00"*12 "\"\xff""#);
        for len in [1000, 3 << 20] {
            let mut long = Vec::from_iter((0..len).map(|at| (at % 251) as u8));
            let before = describe(&long[..]).unwrap();
            long[len - 1] ^= 1;
            assert!(before.len() < 600 && before != describe(&long[..]).unwrap());
        }
    }

    #[test]
    fn a_tree_is_sorted_and_its_names_are_escaped() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("b")).unwrap();
        fs::write(root.path().join("b/x\ny"), "data").unwrap();
        std::os::unix::fs::symlink("nowhere", root.path().join("a")).unwrap();
        let Tree(entries) = tree(root.path(), 3).unwrap();
        let found = Vec::from_iter(entries.iter().map(|entry| (&*entry.path, &*entry.content)));
        assert_eq!(found, [("/", ""), ("/a", "\"nowhere\""), ("/b", ""), ("/b/x\\ny", "\"dat\"")]);
    }
}
