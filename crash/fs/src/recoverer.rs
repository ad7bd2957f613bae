//! A file system's recovery, as the tester's subject.

use anyhow::Result;
use pmbench_agent::{Request, Tree};
use pmbench_crash_guest::GuestPool;
use pmbench_model::CrashImage;
use pmbench_tester::{Isolation, Outcome, Recovery, Subject};
use pmbench_trace::Symbol;

use crate::promise::Comparison;
use crate::{Progress, Show};

/// Code that a file system calls to store, and is not to blame for when it does.
pub(crate) const DRIVERS: [&str; 6] =
    ["nd_pmem", "libnvdimm", "dax", "nvme", "nvme_core", "dm_mod"];
const HELPERS: [&str; 12] = [
    "memcpy",
    "memset",
    "memmove",
    "copy_",
    "copyin",
    "clear_",
    "rep_",
    "flushcache",
    "clflush",
    "wb_cache",
    "clean_cache",
    "strcpy",
];
/// How the functions start that only carry a write to the disk: those of the block layer, of the
/// page cache's write-back, and of the threads and calls that these work in.
const CARRIERS: [&str; 24] = [
    "blk",
    "submit_b",
    "bio_",
    "nvme_",
    "block_write",
    "generic_writepages",
    "do_writepages",
    "write_cache_pages",
    "writepage",
    "writeback_",
    "wb_",
    "filemap_",
    "file_write",
    "sync_",
    "iomap_",
    "process_",
    "worker_thread",
    "kthread",
    "ret_from_",
    "x64_sys",
    "do_sys",
    "ksys_",
    "entry_SYSCALL",
    "0x",
];

pub(crate) struct Recoverer<'a> {
    pub(crate) lab: &'a GuestPool<'a>,
    pub(crate) comparison: Comparison<'a>,
    pub(crate) show: Show<'a>,
}

impl Subject for Recoverer<'_> {
    type State = Tree;

    fn recover(&self, image: &CrashImage, isolation: Isolation) -> Result<Recovery<Tree>> {
        let recovery = self.lab.recover_and_check(image, &Request::Recover, isolation)?;
        Ok(recovery.and_then(|reply| Outcome::State(self.comparison.state_of(reply.tree))))
    }

    fn on_progress(&self, progress: pmbench_tester::Progress) {
        (0..progress.images).for_each(|_| (self.show)(Progress::Recovered));
    }

    /// None for a write that no code of the file system has had a hand in.
    fn own_frame<'a>(&self, stack: &'a [Symbol]) -> Option<&'a Symbol> {
        // What was inlined from the kernel's headers is not the file system's either.
        let frames = || {
            stack
                .iter()
                .filter(|it| !it.file.contains("/include/") && !DRIVERS.contains(&&*it.module))
        };
        let is_no_helper = |symbol: &&Symbol| {
            let name = symbol.function.trim_start_matches('_');
            !HELPERS.iter().any(|part| name.contains(part))
                && !CARRIERS.iter().any(|start| name.starts_with(start))
        };
        let is_of_user = || stack.first().filter(|_| stack.len() == 1);
        frames()
            .find(|symbol| !symbol.module.is_empty())
            .or(frames().find(is_no_helper))
            .or_else(is_of_user)
    }
}
