//! What fio says when it fails.

const COMPLAINT_CHARS: usize = 600;

/// The first lines of what fio has printed.
pub(super) fn complaint(log: &str) -> String {
    let start = String::from_iter(log.chars().take(COMPLAINT_CHARS));
    let lines = start.lines().map(str::trim).filter(|line| !line.is_empty());
    Vec::from_iter(lines.take(3)).join("; ")
}
