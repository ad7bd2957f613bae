//! What the crash tests share.

use serde_json::Value;

use super::{Ended, Lab, Running};

pub(crate) const CONFIGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/crash");

impl Lab {
    /// Runs a built-in config into `out`.
    pub(crate) fn crash(&self, config: &str, options: &str) -> Ended {
        self.start_crash(config, options).wait()
    }

    pub(crate) fn start_crash(&self, config: &str, options: &str) -> Running {
        self.start(&format!("crash fs '{CONFIGS}/{config}.toml' --out out {options}"))
    }

    pub(crate) fn findings(&self, folder: &str) -> Value {
        serde_json::from_str(&self.read(&format!("{folder}/findings.json"))).unwrap()
    }
}

/// One field of each element of a list, as text.
pub(crate) fn column(list: &Value, field: &str) -> Vec<String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    list.as_array().unwrap().iter().map(|element| text(&element[field])).collect()
}
