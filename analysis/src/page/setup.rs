//! What the results rest on: the machine, the targets and the config.

use maud::{Markup, html};

use crate::input::Source;

pub(super) fn machines(sources: &[Source]) -> Markup {
    each(sources, machine)
}

pub(super) fn configs(sources: &[Source]) -> Markup {
    each(sources, config)
}

fn each(sources: &[Source], describe: fn(&Source) -> Markup) -> Markup {
    html! {
        @for source in sources {
            @if sources.len() > 1 { h3 { (source.label) } }
            (describe(source))
        }
    }
}

fn machine(source: &Source) -> Markup {
    let manifest = &source.results.manifest;
    let mut facts = source.machine();
    if facts.is_empty() {
        return html! { p { "fio’s output does not name its machine." } };
    }
    facts.push(("Started", manifest.started.clone()));
    facts.extend(manifest.finished.clone().map(|time| ("Finished", time)));
    facts.push(("pmbench", manifest.history.first.pmbench.clone()));
    facts.extend(manifest.history.first.qemu.clone().map(|version| ("QEMU", version)));
    html! {
        dl { @for (name, fact) in &facts { dt { (name) } dd { (fact) } } }
    }
}

fn config(source: &Source) -> Markup {
    let manifest = &source.results.manifest;
    let config = &manifest.config;
    html! {
        dl { @for target in &manifest.targets { dt { (target.name) } dd { (target.description) } } }
        @if let Some(jobs) = &config.job_file { (listing(&jobs.file, &jobs.text)) }
        (listing(&config.file, &config.text))
        (listing("--set", &config.overrides.join("\n")))
    }
}

fn listing(title: &str, contents: &str) -> Markup {
    html! {
        @if !contents.trim().is_empty() {
            h4 { (title) }
            pre tabindex="0" { (contents.trim_end()) }
        }
    }
}
