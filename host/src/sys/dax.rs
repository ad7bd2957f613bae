//! `statx`, of which neither std nor nix gives the attributes.

use std::io;
use std::mem::MaybeUninit;
use std::path::Path;

use nix::errno::Errno;
use nix::{NixPath, libc};

/// Whether mappings of the file go straight to its device. Linux tells since 5.8.
pub fn is_dax(path: &Path) -> io::Result<bool> {
    let mut found = MaybeUninit::<libc::statx>::zeroed();
    // SAFETY: both pointers are valid for the call.
    let status = path.with_nix_path(|path| unsafe {
        libc::statx(libc::AT_FDCWD, path.as_ptr(), 0, 0, found.as_mut_ptr())
    })?;
    Errno::result(status)?;
    // SAFETY: it has only integers, and started as zeroes.
    let found = unsafe { found.assume_init() };
    Ok(found.stx_attributes & libc::STATX_ATTR_DAX as u64 != 0)
}
