//! Finds installed programs.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

/// An ordinary user's PATH lacks these, which have mkfs and its kin.
const SYSTEM_FOLDERS: [&str; 2] = ["/usr/sbin", "/sbin"];

/// The executable file that a shell would run for `name`, or else one in the system's folders.
pub fn find_program(name: impl AsRef<OsStr>) -> Option<PathBuf> {
    let name = Path::new(&name);
    let found = which::which(name).ok();
    if name.as_os_str().as_encoded_bytes().contains(&b'/') {
        // Messages should show the path as the user wrote it.
        return found.map(|_| name.into());
    }
    let in_system_folder = |folder: &&str| which::which(Path::new(folder).join(name)).ok();
    let found = found.or_else(|| SYSTEM_FOLDERS.iter().find_map(in_system_folder));
    match &found {
        Some(path) => log::debug!("the program {} is {}", name.display(), path.display()),
        None => log::info!("no program {} is in PATH, /usr/sbin or /sbin", name.display()),
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_executable_files_are_programs() {
        assert!(find_program("sh").is_some_and(|path| path.ends_with("sh") && path.is_absolute()));
        assert_eq!(find_program("/bin/../bin/sh"), Some("/bin/../bin/sh".into()));
        for name in ["", "/bin", "/etc/passwd", "no-such-program", "./sh"] {
            assert_eq!(find_program(name), None, "{name}");
        }
    }
}
