//! The frame, security policy and styles that the HTML reports share.
//!
//! # Invariants
//!
//! - A report is one file that needs no network.
//! - Contents are [`Markup`] from maud's `html!`, which escapes all that it is given. So a user's
//!   text cannot become markup by oversight. The JUnit report is written in the same way.

use maud::{DOCTYPE, Markup, PreEscaped, html};

/// Whatever a name holds, it can load nothing and send nothing.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; font-src data:; img-src data:";
const ALLOW_SCRIPT: &str = "; script-src 'unsafe-inline'";

pub struct Page<'a> {
    /// For the browser's tab.
    pub title: &'a str,
    pub heading: &'a str,
    /// Between the heading and the links to the sections.
    pub subheading: Markup,
    /// Before the first section.
    pub summary: Markup,
    pub sections: Vec<Section<'a>>,
    /// Whether each section shows only its title until a reader opens it.
    pub are_sections_folded: bool,
    /// CSS that follows the common rules. It is not escaped, so it must hold no text of a user's.
    pub style: &'a str,
    /// Without one, the page forbids all scripts.
    pub script: Option<&'static str>,
}

/// One with an empty body is left out.
pub struct Section<'a> {
    pub id: &'static str,
    pub title: &'a str,
    pub body: Markup,
}

impl Page<'_> {
    pub fn render(&self) -> String {
        let sections = || self.sections.iter().filter(|section| !section.body.0.is_empty());
        finish(html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta http-equiv="Content-Security-Policy"
                        content={ (POLICY) @if self.script.is_some() { (ALLOW_SCRIPT) } };
                    title { (self.title) }
                    link rel="icon" href="data:,";
                    style { (PreEscaped(include_str!("common.css"))) (PreEscaped(self.style)) }
                }
                body {
                    header {
                        h1 { (self.heading) }
                        (self.subheading)
                        nav {
                            @for section in sections() {
                                a href={ "#" (section.id) } { (section.title) }
                            }
                        }
                    }
                    main {
                        (self.summary)
                        @for section in sections() {
                            "\n"
                            @if self.are_sections_folded {
                                details {
                                    summary { h2 { (section.title) } }
                                    section id=(section.id) { (section.body) }
                                }
                            } @else {
                                section id=(section.id) { h2 { (section.title) } (section.body) }
                            }
                        }
                    }
                    @if let Some(script) = self.script {
                        script { (PreEscaped(script)) }
                    }
                }
            }
        })
    }
}

/// Messages have commands and keys in backticks, which a page shows as code.
pub fn with_code(sentence: &str) -> Markup {
    let parts = Vec::from_iter(sentence.split('`'));
    // A backtick without a partner is part of a user's text.
    if parts.len().is_multiple_of(2) {
        return html! { (sentence) };
    }
    html! {
        @for (index, part) in parts.iter().enumerate() {
            @if index % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}

/// An XML file with this root element. What maud escapes for HTML is right for XML too.
pub fn xml_document(root: Markup) -> String {
    finish(html! { (PreEscaped(r#"<?xml version="1.0" encoding="UTF-8"?>"#)) "\n" (root) })
}

/// Replaces the characters that XML forbids even when escaped, and that a terminal would obey.
fn finish(document: Markup) -> String {
    let is_forbidden = |c: char| match c {
        '\n' | '\t' => false,
        '\u{fffe}' | '\u{ffff}' => true,
        _ => c.is_control(),
    };
    document.into_string().replace(is_forbidden, "\u{fffd}") + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "</title><script>\"&\u{1b}\u{ffff}";

    fn page(script: Option<&'static str>) -> String {
        let sections = vec![
            Section { id: "full", title: "Full", body: html! { p title=(HOSTILE) { (HOSTILE) } } },
            Section { id: "empty", title: "Empty", body: html! {} },
        ];
        let (subheading, summary) = (html! {}, html! {});
        Page {
            title: HOSTILE,
            heading: HOSTILE,
            subheading,
            summary,
            sections,
            are_sections_folded: false,
            style: "",
            script,
        }
        .render()
    }

    #[test]
    fn text_stays_text() {
        let escaped = "&lt;/title&gt;&lt;script&gt;&quot;&amp;\u{fffd}\u{fffd}";
        assert_eq!(page(None).matches(escaped).count(), 4);
    }

    #[test]
    fn only_paired_backticks_become_code() {
        assert_eq!(
            with_code("give `<a>` or `b`").0,
            "give <code>&lt;a&gt;</code> or <code>b</code>"
        );
        assert_eq!(with_code("it`s").0, "it`s");
    }

    #[test]
    fn only_a_page_with_a_script_allows_one() {
        assert!(!page(None).contains("script-src") && !page(None).contains("<script"));
        let scripted = page(Some("1 < 2"));
        assert!(scripted.contains("script-src") && scripted.contains("<script>1 < 2</script>"));
    }

    #[test]
    fn an_empty_section_has_no_heading_and_no_link() {
        assert_eq!(page(None).matches(">Full<").count(), 2);
        assert!(!page(None).contains("Empty"));
    }
}
