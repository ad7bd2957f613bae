//! Gives the threads that do the same work one name, which is the same in every run.

const SEPARATORS: [char; 7] = ['-', '_', ':', '.', '#', '/', ' '];

/// `rocksdb:low0` is `rocksdb:low`.
pub(crate) fn without_number(name: &str) -> &str {
    if !name.ends_with(|c: char| c.is_ascii_digit()) {
        return name;
    }
    let stem = name.trim_end_matches(|c: char| c.is_ascii_digit() || SEPARATORS.contains(&c));
    if stem.is_empty() { name } else { stem }
}

/// After a slash, the kernel puts the CPU or the device: `jbd2/loop0-8` is `jbd2`.
pub(crate) fn of_kernel_thread(name: &str) -> &str {
    name.split_once('/').map_or_else(|| without_number(name), |(stem, _)| stem)
}

/// Any `kworker` does any work, so it goes by the function that the workqueue has called.
pub(crate) fn of_work_item(function: Option<&str>) -> String {
    // The workqueue also calls these for itself, between two items.
    const HOUSEKEEPING: [&str; 6] =
        ["_raw_spin_", "__cond_resched", "__x86_", "srso_", "pwq_", "kick_pool"];
    match function {
        Some(name) if !HOUSEKEEPING.iter().any(|start| name.starts_with(start)) => {
            format!("kworker/{name}")
        }
        _ => "kworker".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_numbers_of_instances_are_dropped() {
        for (name, stem) in [
            ("kworker/0:1H-kblockd", "kworker"),
            ("jbd2/loop0-8", "jbd2"),
            ("kswapd0", "kswapd"),
            ("f2fs_ckpt-7:0", "f2fs_ckpt"),
            ("ext4lazyinit", "ext4lazyinit"),
        ] {
            assert_eq!(of_kernel_thread(name), stem);
        }
        for (name, stem) in [
            ("rocksdb:low0", "rocksdb:low"),
            ("iou-wrk-4711", "iou-wrk"),
            ("GC Thread#12", "GC Thread"),
            ("io-", "io-"),
            ("17", "17"),
        ] {
            assert_eq!(without_number(name), stem);
        }
    }
}
