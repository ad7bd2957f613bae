//! Failures as C expects them: `errno`, and a message for each thread.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::io::{self, ErrorKind};

use nix::errno::Errno;

thread_local! {
    static MESSAGE: RefCell<CString> = RefCell::default();
}

pub(crate) fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, message.into())
}

pub(crate) fn report(error: &io::Error) {
    let (errno, text) = match error.raw_os_error() {
        // Only starting a worker makes system calls that can fail.
        Some(code) => (
            Errno::from_raw(code),
            format!("cannot start the workers: {error}; check the cpuset and `ulimit -u`"),
        ),
        None => (Errno::EINVAL, error.to_string()),
    };
    // It is gone already if a destructor of the thread has called us.
    let _ = MESSAGE.try_with(|message| message.replace(CString::new(text).unwrap_or_default()));
    errno.set();
}

pub(crate) fn message() -> *const c_char {
    MESSAGE.try_with(|message| message.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}
