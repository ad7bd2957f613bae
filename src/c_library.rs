//! `pmbench init mitigation-library`.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{Context, Result};

use crate::{Outcome, output};

const FOLDER: &str = "pmbench-mitigation";
const HEADER: &str = include_str!("../mitigation/c/pmbench_mitigation.h");
const LIBRARY: &[u8] = include_bytes!(env!("PMBENCH_MITIGATION_LIBRARY"));
/// Programs load the library by this name, and the linker finds it by the one without a number.
const SONAME: &str = "libpmbench_mitigation.so.1";

pub(crate) fn write() -> Result<Outcome> {
    let folder = Path::new(FOLDER);
    fs::create_dir(folder).with_context(|| {
        format!("cannot create {FOLDER} (pmbench never overwrites an existing folder)")
    })?;
    fs::write(folder.join("pmbench_mitigation.h"), HEADER)
        .and_then(|()| fs::write(folder.join(SONAME), LIBRARY))
        .and_then(|()| symlink(SONAME, folder.join("libpmbench_mitigation.so")))
        .inspect_err(|_| drop(fs::remove_dir_all(folder)))
        .with_context(|| format!("cannot write to {FOLDER}"))?;
    output::result(format_args!(
        "Wrote {FOLDER}/. Next: include pmbench_mitigation.h, and build with \
         -I{FOLDER} -L{FOLDER} -Wl,-rpath,\"$PWD/{FOLDER}\" -lpmbench_mitigation"
    ))?;
    Ok(Outcome::Fine)
}
