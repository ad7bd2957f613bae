//! Generates the reference of commands from `--help`.

use std::fs;

use pmbench_testing::{Lab, ROOT, is_updating};

const PAGE: &str = "docs/reference/commands.md";
const INTRODUCTION: &str = "\
# Commands

This page is generated from `--help`. Every command also takes `-h` and `-v`, which only the first
section lists. The [glossary](glossary.md) explains the terms.
";

/// The names in the help's list of subcommands.
fn subcommands(help: &str) -> Vec<&str> {
    let list = help.lines().skip_while(|line| !["Commands:", "Devices:"].contains(line)).skip(1);
    let entries = list.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
    let names = entries.filter_map(|line| line.split_whitespace().next());
    names.filter(|name| *name != "help").collect()
}

/// The help without the options that every command has.
fn without_common_options(help: &str) -> String {
    let mut paragraphs = Vec::new();
    for paragraph in help.trim_end().split("\n\n") {
        let is_about_help = |line: &str| line.contains("-h, --help") || line.contains("Print help");
        let lines = Vec::from_iter(paragraph.lines().filter(|line| !is_about_help(line)));
        if lines != ["Options:"] && lines.first() != Some(&"Debugging:") {
            paragraphs.push(lines.join("\n"));
        }
    }
    paragraphs.join("\n\n")
}

/// Adds the section of the command with these words, and then those of its subcommands.
fn add_sections(lab: &Lab, words: &str, page: &mut String) {
    let ended = lab.start_under(&["env", "COLUMNS=100"], &format!("{words} --help")).wait();
    let help = &ended.expect(0, &[]).stdout;
    let shown = if words.is_empty() { help.clone() } else { without_common_options(help) };
    let shown = String::from_iter(shown.lines().flat_map(|line| [line.trim_end(), "\n"]));
    *page += &format!("\n## `pmbench{words}`\n\n```text\n{shown}```\n");
    for name in subcommands(help) {
        add_sections(lab, &format!("{words} {name}"), page);
    }
}

/// With `INSTA_UPDATE=always`, as for the snapshots, this writes the page anew.
#[test]
fn the_reference_of_commands_is_the_help() {
    let lab = Lab::new();
    let mut page = String::from(INTRODUCTION);
    add_sections(&lab, "", &mut page);

    lab.run("manual --out pages").expect(0, &[]);
    assert_eq!(page.matches("\n## ").count(), lab.list("pages").len(), "one for each man page");

    let path = format!("{ROOT}/{PAGE}");
    if is_updating() {
        fs::write(&path, &page).unwrap();
    }
    let is_current = fs::read_to_string(&path).unwrap() == page;
    assert!(is_current, "{PAGE} is outdated; run this test with INSTA_UPDATE=always");
}
