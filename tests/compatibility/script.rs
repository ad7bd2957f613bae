//! Runs a release's script against today's binary.

use std::fs;

use pmbench_testing::{Lab, ROOT};

use crate::outputs::Outputs;

/// The name of a folder in `tests/fixtures/releases`.
pub(crate) struct Release(pub(crate) &'static str);

impl Release {
    pub(crate) fn run(&self, script: &str) {
        self.run_with(script, &[]);
    }

    /// Each of `variables` is written `NAME=VALUE`.
    pub(crate) fn run_with(&self, script: &str, variables: &[&str]) {
        let folder = format!("{ROOT}/tests/fixtures/releases/{}", self.0);
        let lab = Lab::new();
        lab.sh(&format!("cp -r '{folder}'/inputs/. '{folder}'/stored ."));

        let prelude = format!("{ROOT}/tests/compatibility/prelude.sh");
        let script = format!("{folder}/scripts/{script}");
        let shell = ["bash", &prelude, &format!("{script}.sh")];
        let ended = lab.start_under(&[variables, &shell].concat(), "").wait();
        assert_eq!(ended.code, Some(0), "{}", ended.stderr);

        let today = Outputs::of_files(&lab.tree("out"));
        let Ok(promised) = fs::read_to_string(format!("{script}.outputs")) else {
            assert!(today.is_empty(), "{script}.outputs is missing; today they are:\n{today}");
            return;
        };
        let breaks = today.breaks(&Outputs::parse(&promised));
        assert!(breaks.is_empty(), "{} had, and today lacks:\n{}", self.0, breaks.join("\n"));
    }
}
