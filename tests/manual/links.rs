//! The links between the pages, and the paths of pages in the source.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use pmbench_testing::{ROOT, shell};
use regex_lite::Regex;

use crate::page::Page;

const INDEX: &str = "docs/README.md";

fn pages() -> Vec<String> {
    let found = shell(&format!("cd '{ROOT}' && ls *.md && find docs -name '*.md'"));
    found.lines().map(String::from).collect()
}

/// The anchors that GitHub gives the page's headings.
fn anchors(page: &str) -> BTreeSet<String> {
    let is_kept = |letter: &char| letter.is_alphanumeric() || " -_".contains(*letter);
    let prose = Page::read(page).prose;
    let headings = prose.iter().filter(|line| line.starts_with('#'));
    let titles = headings.map(|line| line.trim_start_matches('#').trim().to_lowercase());
    titles.map(|title| String::from_iter(title.chars().filter(is_kept)).replace(' ', "-")).collect()
}

/// Each link of the page: the file from the top of the checkout, and the anchor.
fn links(page: &str) -> Vec<(String, Option<String>)> {
    let link = Regex::new(r#"(?:\]\(|src=")([^)"\#]*)(?:\#([^)"]+))?[)"]"#).unwrap();
    let top = Path::new(ROOT).canonicalize().unwrap();
    let prose = Page::read(page).prose.join("\n");
    let mut links = Vec::new();
    for found in link.captures_iter(&prose) {
        let file = match &found[1] {
            "" => PathBuf::from(page),
            relative => Path::new(page).with_file_name(relative),
        };
        let Ok(file) = top.join(file).canonicalize() else {
            panic!("{page} links to {}, which does not exist", &found[1]);
        };
        let file = file.strip_prefix(&top).unwrap().to_str().unwrap().to_owned();
        links.push((file, found.get(2).map(|anchor| anchor.as_str().to_owned())));
    }
    links
}

#[test]
fn every_link_leads_to_a_page_and_its_heading() {
    let mut checked_anchors = 0;
    for page in pages() {
        for (file, anchor) in links(&page) {
            let Some(anchor) = anchor else { continue };
            assert!(anchors(&file).contains(&anchor), "{page}: {file} has no heading #{anchor}");
            checked_anchors += 1;
        }
    }
    assert!(checked_anchors > 100, "only {checked_anchors} links were found");
}

#[test]
fn the_index_lists_every_page() {
    let listed = BTreeSet::from_iter(links(INDEX).into_iter().map(|(file, _)| file));
    let mut missing = pages();
    missing.retain(|page| page != INDEX && page != "README.md" && !listed.contains(page));
    assert_eq!(missing, [""; 0]);
}

#[test]
fn the_pages_that_the_source_and_the_configs_name_exist() {
    let named = shell(&format!(
        "cd '{ROOT}' && grep -rhoE 'docs/[a-z/-]+\\.md' --include='*.rs' --include='*.toml' \
         --exclude-dir=target --exclude-dir=fixtures --exclude-dir=results . | sort -u"
    ));
    assert!(named.lines().count() > 10, "{named}");
    for page in named.lines() {
        assert!(Path::new(ROOT).join(page).exists(), "{page} does not exist");
    }
}
