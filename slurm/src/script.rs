//! The script that each task of the array runs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};

use crate::Array;

pub(crate) fn quote(word: impl AsRef<OsStr>) -> Result<Vec<u8>> {
    Ok(shlex::bytes::try_quote(word.as_ref().as_bytes())
        .context("an argument holds a NUL character")?
        .into())
}

/// `folder` is absolute.
pub(crate) fn script(array: &Array, folder: &Path) -> Result<Vec<u8>> {
    let words = array.work.command.iter().map(quote).collect::<Result<Vec<_>>>()?;
    let here = std::env::current_dir().context("cannot find the current folder")?;
    // One host's runs cannot be continued by another.
    let same_host =
        if array.work.measures() { r#" && [ "$(cat "$out.host")" = "$(uname -n)" ]"# } else { "" };
    let resume = [&["--resume"][..], &array.work.resume_options].concat().join(" ");
    let resume = shlex::try_quote(&resume)?;
    let start = format!(
        r#"/$SLURM_ARRAY_TASK_ID
resume=
if [ -e "$out/{manifest}" ]{same_host}; then
    resume={resume}
elif [ -e "$out" ]; then
    mv "$out" "$out.lost-$SLURM_JOB_ID-${{SLURM_RESTART_COUNT:-0}}"
fi
uname -n >"$out.host"
# On SIGTERM, wait until the shard has cleaned up.
trap : TERM
cd "#,
        manifest = array.work.kind.manifest(),
    );
    let end = format!(
        " --shard \"$SLURM_ARRAY_TASK_ID/{}\" --out \"$out\" $resume\necho $? >\"$out.status\"\n",
        array.shards
    );
    Ok([
        &b"#!/bin/sh\nout="[..],
        &quote(folder)?[..],
        start.as_bytes(),
        &quote(here)?,
        b" && ",
        &words.join(&b' '),
        end.as_bytes(),
    ]
    .concat())
}
