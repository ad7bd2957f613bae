//! What fio's engines do, as far as a measurement depends on it.

use crate::Job;

/// Each does its operation when fio opens a file, and then pretends to transfer the file's blocks.
const FILE_OPERATIONS: [&str; 6] =
    ["filecreate", "filestat", "filedelete", "dircreate", "dirstat", "dirdelete"];
/// Each makes one call for a block, which moves no data for the job.
const BLOCK_OPERATIONS: [&str; 3] = ["ftruncate", "falloc", "e4defrag"];
const WITHOUT_IO: [&str; 2] = ["cpuio", "exec"];
/// Beside those above. fio's source marks them with `FIO_SYNCIO`.
const SYNCHRONOUS: &str = "
    dev-dax gfapi http ime_psync libcufile libhdfs libpmem libzbc mmap mtd net netsplice psync pvsync
    pvsync2 splice sync";
const MAPPING: [&str; 3] = ["mmap", "libpmem", "dev-dax"];
/// They send commands to the device themselves.
const PASSING_THROUGH: [&str; 4] = ["sg", "io_uring_cmd", "libzbc", "mtd"];

/// What a job gets done. fio reports bytes for all of these but the last.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Bytes,
    /// One for each time that a file is opened.
    FileOperations,
    /// One for each block.
    BlockOperations,
    Nothing,
}

impl Job {
    pub fn work(&self) -> Work {
        match self.engine() {
            _ if self.flag("create_only") == Some(true) => Work::Nothing,
            engine if FILE_OPERATIONS.contains(&engine) => Work::FileOperations,
            engine if BLOCK_OPERATIONS.contains(&engine) => Work::BlockOperations,
            engine if WITHOUT_IO.contains(&engine) => Work::Nothing,
            _ => Work::Bytes,
        }
    }

    /// Whether its operation is to create what it names.
    pub fn creates(&self) -> bool {
        ["filecreate", "dircreate"].contains(&self.engine())
    }

    /// Whether each operation has ended before the next begins, whatever `iodepth` says.
    pub fn is_synchronous(&self) -> bool {
        let is_listed = SYNCHRONOUS.split_ascii_whitespace().any(|name| name == self.engine());
        let has_workers = self.text("io_submit_mode") == Some("offload");
        (is_listed || self.work() != Work::Bytes) && !has_workers
    }

    pub fn uses_libaio(&self) -> bool {
        ["libaio", "aio", "linuxaio"].contains(&self.engine())
    }

    pub fn maps_files(&self) -> bool {
        MAPPING.contains(&self.engine())
    }

    pub fn bypasses_page_cache(&self) -> bool {
        (self.is_direct() && !self.maps_files()) || PASSING_THROUGH.contains(&self.engine())
    }

    /// Whether the job waits for the device to have what it writes.
    pub fn flushes_writes(&self) -> bool {
        let is_on = |key| self.flag(key) == Some(true);
        let by_call = ["fsync", "fdatasync", "end_fsync", "end_syncfs", "fsync_on_close"];
        // `O_SYNC` does nothing to a mapping, which fio flushes itself for `direct`.
        let by_flag = if self.maps_files() {
            self.engine() == "mmap" && self.is_direct()
        } else {
            self.sync() != Some("none")
        };
        by_flag || by_call.into_iter().any(is_on)
    }
}
