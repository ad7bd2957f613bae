//! Whether a library can be preloaded into a program.

use std::fs::File;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use object::elf::{EM_X86_64, FileHeader64, PT_INTERP};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{FileKind, LittleEndian, ReadCache};

const SET_ID: u32 = 0o6000;

/// Why a program cannot be traced, with the remedy. None for a script too.
pub fn obstacle(program: &Path) -> Option<String> {
    let (file, name) = (File::open(program).ok()?, program.display());
    let (mode, data) = (file.metadata().ok()?.permissions().mode(), &ReadCache::new(file));
    let foreign = || Some(format!("{name} is no program for x86-64, and only those can be traced"));
    match FileKind::parse(data).ok()? {
        FileKind::Elf64 => {}
        _ => return foreign(),
    }
    let header = FileHeader64::<LittleEndian>::parse(data).ok()?;
    let has_loader = header
        .program_headers(LittleEndian, data)
        .ok()?
        .iter()
        .any(|it| it.p_type(LittleEndian) == PT_INTERP);
    let is_loader = program.file_name()?.as_encoded_bytes().starts_with(b"ld-linux");
    if header.e_machine(LittleEndian) != EM_X86_64 {
        foreign()
    } else if !has_loader && !is_loader {
        Some(format!(
            "{name} is linked statically, so the tracer cannot be loaded into it; link it without `-static`"
        ))
    } else {
        (mode & SET_ID != 0 && !nix::unistd::geteuid().is_root())
            .then(|| format!("{name} changes its user or group, so the tracer cannot be loaded into it; run a copy"))
    }
}
