//! The memory policy of a thread, without libnuma.

use std::io;

use nix::libc;

/// From now on, pages that this thread touches first come from `node` only.
pub(crate) fn bind_memory(node: u32) -> io::Result<()> {
    let node = node as usize;
    let mut mask = vec![0u64; node / 64 + 1];
    mask[node / 64] = 1 << (node % 64);
    // The kernel takes one bit less than it is told.
    let bits = mask.len() * 64 + 1;
    // SAFETY: the kernel reads `bits - 1` bits, which is all of `mask`.
    let status =
        unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_BIND, mask.as_ptr(), bits) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
