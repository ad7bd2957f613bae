//! Passwords and tokens. Only their source is ever stored or shown.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use pmbench_schema::text::read_small;
use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
pub enum Secret {
    Environment(String),
    File(PathBuf),
}

impl Secret {
    pub(crate) fn reveal(&self) -> Result<String> {
        let secret = match self {
            // `VarError` would print a value that is not Unicode.
            Self::Environment(name) => std::env::var(name).ok().with_context(|| {
                format!("the environment variable {name} holds no password; export it (under sudo, use `sudo -E`)")
            })?,
            Self::File(path) => {
                let text = read_small(path).with_context(|| format!("cannot read the password in {}", path.display()))?;
                text.trim_end_matches('\n').into()
            }
        };
        ensure!(
            !secret.is_empty() && !secret.contains(char::is_control),
            "the password is empty or not one line of text; put it alone in its variable or file"
        );
        Ok(secret)
    }
}
