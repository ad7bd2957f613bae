//! Builds the programs of `tests/fixtures/programs`, and reads what is found in them.

use serde_json::Value;

use super::{Ended, Lab, ROOT, shell};

pub const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../fixtures/programs");

/// `FILE:LINE` of the line of a source that ends in a comment with `@marker`.
pub fn marked(source: &str, marker: &str) -> String {
    let text = std::fs::read_to_string(format!("{PROGRAMS}/{source}")).unwrap();
    let is_marked = |line: &str| line.trim_end_matches(" */").ends_with(&format!("@{marker}"));
    format!(
        "{}:{}",
        source.rsplit('/').next().unwrap(),
        text.lines().position(is_marked).expect(marker) + 1
    )
}

/// Of a finding, or of a place that is related to one.
pub fn place(finding: &Value) -> String {
    let file = finding["location"]["file"].as_str().unwrap_or_default();
    format!("{}:{}", file.rsplit('/').next().unwrap(), finding["location"]["line"])
}

impl Lab {
    /// With `./it`.
    pub fn with_program(source: &str, options: &str) -> Self {
        let lab = Self::new();
        lab.compile(source, options);
        lab
    }

    pub fn compile(&self, source: &str, options: &str) {
        let compiler = if source.ends_with(".cc") { "c++" } else { "cc" };
        self.sh(&format!("{compiler} -g -O2 -Wall -Wextra -Werror -pthread -I'{ROOT}/crash/annotate' '{PROGRAMS}/{source}' -o it {options}"));
    }

    pub fn sh(&self, script: &str) -> String {
        shell(&format!("cd '{}'; {script}", self.path("").display()))
    }

    /// Checks `./it pool ARGUMENTS` into a fresh `out`.
    pub fn check(&self, options: &str, arguments: &str) -> Ended {
        self.sh("rm -rf out pool");
        self.run(&format!("crash check --out out --pm pool {options} -- ./it pool {arguments}"))
    }

    /// Crash-tests `./it {pool} RUN` into a fresh `out`. `more` is further TOML.
    pub fn app(&self, run: &str, recover: &str, more: &str) -> Ended {
        self.app_with(&format!(
            "run = './it {{pool}} {run}'\nrecover = './it {{pool}} {recover}'\n{more}"
        ))
    }

    pub fn app_with(&self, test: &str) -> Ended {
        self.sh("rm -rf out");
        self.write("test.toml", test);
        let ended = self.run("crash app test.toml --out out");
        assert_eq!(self.list("tmp"), [""; 0], "a pool is left");
        ended
    }

    /// `RULE FILE:LINE` for each finding of that severity, or of any, in order.
    pub fn found(&self, severity: Option<&str>) -> Vec<String> {
        let findings = self.findings("out");
        let wanted = findings["findings"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| severity.is_none_or(|wanted| it["severity"] == wanted));
        let mut all = Vec::from_iter(
            wanted.map(|it| format!("{} {}", it["rule"].as_str().unwrap(), place(it))),
        );
        all.sort();
        all
    }

    pub fn errors(&self) -> Vec<String> {
        self.found(Some("error"))
    }

    /// The first of that rule.
    #[track_caller]
    pub fn finding(&self, rule: &str) -> Value {
        let findings = self.findings("out");
        findings["findings"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["rule"] == rule)
            .unwrap_or_else(|| panic!("no {rule} in {findings:#}"))
            .clone()
    }

    pub fn verdicts(&self) -> Vec<String> {
        super::crash::column(&self.findings("out")["operations"], "verdict")
    }

    pub fn covered(&self, field: &str) -> u64 {
        self.findings("out")["coverage"][field].as_u64().expect(field)
    }
}
