//! What only the installed fio can check, asked before anything runs.

use std::path::Path;
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pmbench_config::values::suggest;
use pmbench_host::memory_file;
use pmbench_host::process::{Capture, Output};

use crate::{Job, Script};

const CHECK_LIMIT: Duration = Duration::from_secs(60);
const COMPLAINT_LINES: usize = 3;
const COMPLAINT_CHARS: usize = 600;

/// `--parse-only` does not look at this.
pub fn ensure_engine(fio: &Path, job: &Job) -> Result<()> {
    // fio takes a fifth of a second to start, and a sweep may have many jobs.
    static LISTED: OnceLock<Option<String>> = OnceLock::new();
    let (listed, engine) = (LISTED.get_or_init(|| ask(fio, "--enghelp")), job.engine());
    let names: Vec<_> = listed
        .iter()
        .flat_map(|list| list.lines())
        .filter_map(|line| line.strip_prefix('\t'))
        .collect();
    // Some builds load engines on demand, and do not list those.
    ensure!(
        names.contains(&engine)
            || engine.contains(['/', ':'])
            || ask(fio, &format!("--enghelp={engine}")).is_some(),
        "{}: this fio has no engine {engine:?}; {}",
        job.get("ioengine").map_or(&job.origin, |setting| &setting.origin),
        suggest(engine, &names)
    );
    Ok(())
}

fn ask(fio: &Path, question: &str) -> Option<String> {
    let answer = Capture::within(CHECK_LIMIT).run(Command::new(fio).arg(question)).ok()?;
    answer.status.success().then_some(answer.stdout)
}

/// Has fio check all options, and names the place of the one that it refuses.
pub fn validate(fio: &Path, script: &Script) -> Result<()> {
    let file = memory_file::with_contents(script.to_text().as_bytes())?;
    let mut command = Command::new(fio);
    command.args(["--parse-only", &memory_file::path(&file)]);
    let Output { status, stdout, stderr, .. } =
        Capture::within(CHECK_LIMIT).run(&mut command).context("fio --parse-only")?;
    let complaint = complaint(&stderr, &stdout);
    let settings = || script.sections.iter().flat_map(|section| &section.settings);
    let is_named = |key: &str| {
        ["<", "parsing "].iter().any(|before| {
            ["=", ">"].iter().any(|after| complaint.contains(&format!("{before}{key}{after}")))
        })
    };
    let culprit = settings().find(|setting| is_named(&setting.key));
    let place = culprit.map_or(&script.sections[0].origin, |setting| &setting.origin);
    ensure!(status.success(), "{place}: fio refuses the job file: {complaint}");
    Ok(())
}

/// Whether a ramp ends only when fio's helper thread looks, which came with `ramp_size` in fio 3.42.
/// Before, it ended with the first I/O after `ramp_time`.
pub fn ends_ramp_late(fio: &Path) -> bool {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    *ANSWER.get_or_init(|| ask(fio, "--cmdhelp=all").is_some_and(|all| all.contains("ramp_size")))
}

/// The first lines that say what went wrong. fio prints many of its errors to standard output,
/// before its report.
pub fn complaint(stderr: &str, stdout: &str) -> String {
    let before_report = stdout.lines().take_while(|line| *line != "{");
    let is_routine = |line: &str| {
        line.is_empty() || line.starts_with("note:") || line.contains(" : Saving output of ")
    };
    let lines = stderr.lines().chain(before_report).map(str::trim);
    let lines = Vec::from_iter(lines.filter(|line| !is_routine(line)).take(COMPLAINT_LINES));
    if lines.is_empty() {
        return "it printed no reason".into();
    }
    lines.join("; ").chars().take(COMPLAINT_CHARS).collect()
}
