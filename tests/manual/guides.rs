//! Follows the README and each guide as a reader would, in an empty folder.
//!
//! - A block after "Save … as `NAME`" is written to that file, and a block after
//!   "Add … to `NAME`" is appended to it. A `diff` block after "Change … `NAME`" edits the file.
//! - In a `console` block, each `$ ` line runs. It must print the lines below it, in that order, but
//!   numbers may differ and `…` stands for any text. Its status must be 1 if those lines show an
//!   error, and else 0.
//! - After `<!-- measured -->`, only a command's first line of output is compared, since the words
//!   of the other lines depend on the machine.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use pmbench_testing::{Lab, ROOT, binary};
use regex_lite::Regex;

use crate::page::{Block, Page};

const MEASURED: &str = "<!-- measured -->";

fn follow(path: &str) -> Lab {
    let lab = Lab::new();
    // The guides take the checkout to be ~/pmbench.
    symlink(ROOT, lab.path("pmbench")).unwrap();
    let instruction = Regex::new(r"(Save|Add|Change) [^`.]*`([^`]+)`[^`.]*:$").unwrap();
    let mut commands_run = 0;
    for block in Page::read(path).blocks {
        if block.language == "console" {
            commands_run += run_commands(&lab, &block);
        } else if let Some(found) = instruction.captures(&block.introduction) {
            let file = &found[2];
            match &found[1] {
                "Save" => lab.write(file, &block.text),
                "Add" => lab.write(file, format!("{}\n{}", lab.read(file), block.text)),
                _ => lab.write(file, patched(&lab.read(file), &block.text)),
            }
        }
    }
    assert!(commands_run >= 3, "{path} has only {commands_run} commands");
    lab
}

fn patched(text: &str, diff: &str) -> String {
    let side = |other_sign: char| {
        let lines = diff.lines().filter(|line| !line.starts_with(other_sign));
        String::from_iter(lines.flat_map(|line| [line.get(1..).unwrap_or_default(), "\n"]))
    };
    let before = side('+');
    assert_eq!(text.matches(&before).count(), 1, "the file must have this once:\n{before}");
    text.replace(&before, &side('-'))
}

/// Returns the number of commands.
fn run_commands(lab: &Lab, block: &Block) -> usize {
    let text = format!("\n{}", block.text);
    let steps = Vec::from_iter(text.split("\n$ ").skip(1));
    for step in &steps {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        let (status, printed) = run(lab, command);
        let shows_an_error = shown.lines().any(|line| line.starts_with("error"));
        assert_eq!(status, Some(i32::from(shows_an_error)), "$ {command}\n{printed}");

        let compared_lines = if block.introduction == MEASURED { 1 } else { usize::MAX };
        let mut printed_lines = printed.lines();
        for line in shown.lines().filter(|line| !line.is_empty()).take(compared_lines) {
            let pattern = pattern_of(line);
            let is_printed = printed_lines.any(|printed_line| pattern.is_match(printed_line));
            assert!(is_printed, "$ {command}\ndoes not print:\n{line}\nIt prints:\n{printed}");
        }
    }
    steps.len()
}

/// Gives the exit status, and both streams of output as a terminal would show them.
fn run(lab: &Lab, command: &str) -> (Option<i32>, String) {
    let binary = binary();
    let binary_folder = Path::new(&binary).parent().unwrap().display();
    let path = format!("{binary_folder}:{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let output = Command::new("sh")
        .args(["-c", &format!("exec 2>&1; {command}")])
        .current_dir(lab.path(""))
        .envs([("HOME", lab.path("")), ("TMPDIR", lab.path("tmp")), ("PATH", path.into())])
        .output()
        .unwrap();
    (output.status.code(), String::from_utf8_lossy(&output.stdout).into_owned())
}

fn pattern_of(line: &str) -> Regex {
    let piece = Regex::new(r"\d[\d.]*\d|\d| +|.").unwrap();
    let mut pattern = String::from(r"^\s*");
    for found in piece.find_iter(line.trim()) {
        pattern += &match found.as_str() {
            "…" => ".*".into(),
            spaces if spaces.starts_with(' ') => r"\s*".into(),
            number if number.starts_with(|first: char| first.is_ascii_digit()) => r"[\d.]+".into(),
            letter => regex_lite::escape(letter),
        };
    }
    Regex::new(&(pattern + r"\s*$")).unwrap()
}

#[test]
fn a_shown_line_may_differ_only_in_its_numbers_and_its_gaps() {
    let shown = pattern_of("2 errors in 14.5 s at …/log.c:7.");
    assert!(shown.is_match("  31 errors  in 3 s at /home/log.c:12."));
    assert!(!shown.is_match("2 hints in 14.5 s at /log.c:7."));
    assert!(!shown.is_match("2 errors in 14.5 s at /log.c:7. And more"));
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest"]
fn the_readmes_three_uses_work() {
    follow("README.md");
}

#[test]
#[ignore = "needs pdflatex and poppler"]
fn a_config_becomes_a_figure_in_a_paper() {
    let lab = follow("docs/guides/paper-figure.md");
    assert!(lab.sh("pdftotext paper.pdf -").contains("CPU cost"));
    assert!(!lab.read("paper.log").contains("Overfull"));
}

#[test]
#[ignore = "needs cc with OpenMP"]
fn a_mitigation_is_chosen() {
    let lab = follow("docs/guides/choose-mitigation.md");
    assert!(lab.rows("results/writers/runs.csv").iter().all(|run| run["status"] == "ok"));
}

#[test]
#[ignore = "needs cc"]
fn a_program_is_found_faulty_and_fixed() {
    follow("docs/guides/fix-a-program.md");
}

#[test]
#[ignore = "needs QEMU 10 and Linux 6.1, from setup/guest, and sqlite3"]
fn sqlite_and_a_file_system_are_power_failed() {
    follow("docs/guides/power-failure.md");
}
