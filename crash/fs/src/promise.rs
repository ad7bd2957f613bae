//! What a recovered tree must have, given what the running system showed.

use pmbench_agent::{Boundary, Durable, Entry, Kind, Tree};
use pmbench_tester::Promise;

use crate::lab::without_times;

pub(crate) struct Operation {
    label: String,
    is_atomic: bool,
    durable: Durable,
    /// As the running system showed it at the end.
    tree: Tree,
    /// Durable before the operation, and untouched by it.
    kept: Vec<Entry>,
}

/// One for each pair of neighbouring boundaries.
pub(crate) fn operations(
    boundaries: &[Boundary],
    needs_sync: bool,
    compares_times: bool,
) -> Vec<Operation> {
    let mut kept = Vec::new();
    let operation = |[start, end]: &[Boundary; 2]| {
        let is_synced = |entry: &&Entry| match &start.durable {
            Durable::All => true,
            Durable::Files(claims) => {
                claims.iter().any(|claim| claim.inode == entry.inode && !claim.is_data_only)
            }
        };
        let synced = Vec::from_iter(
            start.tree.0.iter().filter(is_synced).filter(|entry| !kept.contains(*entry)).cloned(),
        );
        kept.extend(synced);
        // The clock moves at each checkpoint, so any change shows in the last time.
        let changed = |entry: &Entry| entry.times.map(|times| times[2]);
        kept.retain(|old| {
            end.tree.0.iter().any(|new| {
                new.inode == old.inode
                    && changed(new) == changed(old)
                    && difference(old, new, false).is_none()
            })
        });
        Operation {
            label: start.label.clone(),
            is_atomic: !needs_sync && !start.may_tear,
            durable: end.durable.clone(),
            tree: if compares_times { end.tree.clone() } else { without_times(end.tree.clone()) },
            kept: kept.clone(),
        }
    };
    boundaries.array_windows().map(operation).collect()
}

/// Blocks, the links of a directory, and any size but a file's are the file system's
/// own business: a recovery may count them anew.
fn difference(expected: &Entry, found: &Entry, is_data_only: bool) -> Option<String> {
    let is_directory = expected.kind == Kind::Directory;
    let data = [
        ("type", expected.kind != found.kind),
        ("size", expected.kind == Kind::File && expected.bytes != found.bytes),
        ("content", expected.content != found.content),
    ];
    let rest = [
        ("mode", expected.mode != found.mode),
        ("owner", expected.owner != found.owner),
        ("number of links", !is_directory && expected.links != found.links),
        ("extended attributes", expected.xattrs != found.xattrs),
    ];
    let mut all = data.iter().chain(rest.iter().filter(|_| !is_data_only));
    all.find(|(_, differs)| *differs)
        .map(|(what, _)| format!("{} has the wrong {what}", expected.path))
}

/// The file may have any of its names, since a sync of it says nothing of those.
fn lacks_file(expected: &Entry, state: &Tree, is_data_only: bool) -> Option<String> {
    match state.0.iter().find(|entry| entry.inode == expected.inode) {
        Some(found) => difference(expected, found, is_data_only),
        None => Some(format!("{} is missing", expected.path)),
    }
}

fn names(tree: &Tree, inode: u64) -> Vec<&str> {
    let folder = tree
        .0
        .iter()
        .find(|entry| entry.inode == inode)
        .map(|entry| entry.path.trim_end_matches('/'));
    let parts = tree.0.iter().filter_map(|entry| entry.path.rsplit_once('/'));
    parts
        .filter(|&(parent, name)| Some(parent) == folder && !name.is_empty())
        .map(|(_, name)| name)
        .collect()
}

fn lacks_tree(expected: &Tree, state: &Tree) -> Option<String> {
    fn find<'a>(tree: &'a Tree, entry: &Entry) -> Option<&'a Entry> {
        tree.0.iter().find(|other| other.path == entry.path)
    }
    let wrong = expected.0.iter().find_map(|entry| match find(state, entry) {
        Some(found) => difference(entry, found, false).or_else(|| {
            (entry.times != found.times).then(|| format!("{} has the wrong times", entry.path))
        }),
        None => Some(format!("{} is missing", entry.path)),
    });
    let extra = || state.0.iter().find(|entry| find(expected, entry).is_none());
    wrong.or_else(|| Some(format!("{} should not exist", extra()?.path)))
}

impl Promise<Tree> for Operation {
    fn label(&self) -> &str {
        &self.label
    }

    fn is_atomic(&self) -> bool {
        self.is_atomic
    }

    fn is_durable(&self) -> bool {
        self.durable == Durable::All
    }

    fn lacks_at_end(&self, state: &Tree) -> Option<String> {
        let Durable::Files(claims) = &self.durable else { return lacks_tree(&self.tree, state) };
        claims.iter().find_map(|claim| {
            let expected = self.tree.0.iter().find(|entry| entry.inode == claim.inode)?;
            let has_other_names = || names(&self.tree, claim.inode) != names(state, claim.inode);
            lacks_file(expected, state, claim.is_data_only).or_else(|| {
                has_other_names().then(|| format!("{} lists the wrong names", expected.path))
            })
        })
    }

    fn lacks_throughout(&self, state: &Tree) -> Option<String> {
        self.kept.iter().find_map(|entry| lacks_file(entry, state, false))
    }

    fn running_state(&self) -> Option<Tree> {
        Some(self.tree.clone())
    }
}

#[cfg(test)]
mod tests {
    use pmbench_agent::Claim;

    use super::*;

    /// Each file is a path, an inode, its content, and the time of its last change.
    fn tree(files: &[(&str, u64, &str, i64)]) -> Tree {
        let root = Entry {
            path: "/".into(),
            kind: Kind::Directory,
            inode: 1,
            times: Some([0; 3]),
            ..Entry::default()
        };
        let file = |&(path, inode, content, time): &(&str, u64, &str, i64)| Entry {
            path: path.into(),
            inode,
            content: content.into(),
            times: Some([time; 3]),
            ..Entry::default()
        };
        Tree([root].into_iter().chain(files.iter().map(file)).collect())
    }

    fn boundary(durable: Durable, tree: Tree) -> Boundary {
        Boundary { durable, tree, label: String::new(), may_tear: false }
    }

    fn synced(inodes: &[u64]) -> Durable {
        Durable::Files(inodes.iter().map(|&inode| Claim { inode, is_data_only: false }).collect())
    }

    #[test]
    fn after_a_sync_the_whole_tree_must_be_there() {
        let end = tree(&[("/a", 2, "x", 5)]);
        let boundaries = [boundary(Durable::All, tree(&[])), boundary(Durable::All, end.clone())];
        let lacks = |times: bool, state: Tree| {
            operations(&boundaries, true, times)[0].lacks_at_end(&if times {
                state
            } else {
                without_times(state)
            })
        };
        assert_eq!(lacks(true, end), None);
        assert_eq!(lacks(false, tree(&[("/a", 9, "x", 4)])), None);
        assert_eq!(lacks(true, tree(&[("/a", 2, "x", 4)])).unwrap(), "/a has the wrong times");
        assert_eq!(lacks(false, tree(&[])).unwrap(), "/a is missing");
        assert_eq!(lacks(false, tree(&[("/a", 2, "y", 5)])).unwrap(), "/a has the wrong content");
        assert_eq!(
            lacks(false, tree(&[("/a", 2, "x", 5), ("/b", 3, "", 0)])).unwrap(),
            "/b should not exist"
        );
    }

    #[test]
    fn an_fsync_promises_its_file_under_any_name_and_a_directory_its_names() {
        let end = tree(&[("/new", 2, "x", 5), ("/other", 3, "y", 5)]);
        let lacks = |inode, state: &Tree| {
            let boundaries =
                [boundary(Durable::All, tree(&[])), boundary(synced(&[inode]), end.clone())];
            operations(&boundaries, true, false)[0].lacks_at_end(state)
        };
        let state = tree(&[("/old", 2, "x", 0)]);
        assert_eq!(lacks(2, &state), None);
        assert_eq!(lacks(3, &state).unwrap(), "/other is missing");
        assert_eq!(lacks(1, &state).unwrap(), "/ lists the wrong names");
    }

    #[test]
    fn what_was_durable_and_is_untouched_must_stay() {
        let boundaries = [
            boundary(Durable::All, tree(&[("/a", 2, "x", 0), ("/b", 3, "y", 0)])),
            boundary(synced(&[]), tree(&[("/a", 2, "x", 0), ("/b", 3, "y", 1), ("/c", 4, "", 1)])),
            boundary(synced(&[]), tree(&[("/a", 2, "x", 0), ("/b", 3, "y", 1), ("/c", 4, "", 1)])),
        ];
        for operation in operations(&boundaries, true, false) {
            assert_eq!(operation.lacks_throughout(&tree(&[("/a", 2, "x", 0)])), None);
            assert_eq!(
                operation.lacks_throughout(&tree(&[("/b", 3, "y", 0)])).unwrap(),
                "/a is missing"
            );
        }
    }
}
