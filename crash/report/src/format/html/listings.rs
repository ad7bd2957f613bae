//! Text that keeps its lines. An empty text gives nothing.

use maud::{Markup, html};

pub(super) fn folded(title: &str, text: &str) -> Markup {
    foldable(title, text, false)
}

pub(super) fn foldable(title: &str, text: &str, is_open: bool) -> Markup {
    html! {
        @if !text.is_empty() {
            details open[is_open] { summary { (title) } pre { (text) } }
        }
    }
}

pub(super) fn colored_diff(diff: &str) -> Markup {
    let class = |line: &str| match line.as_bytes() {
        [b'-', b'-', b'-', ..] | [b'+', b'+', b'+', ..] | [b'@', ..] => Some("faint"),
        [b'-', ..] => Some("old"),
        [b'+', ..] => Some("new"),
        _ => None,
    };
    html! {
        @if !diff.is_empty() {
            pre.diff { @for line in diff.lines() { span class=[class(line)] { (line) } } }
        }
    }
}
