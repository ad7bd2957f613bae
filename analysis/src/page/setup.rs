//! What the results rest on: the machine, the targets and the config.

use pmbench_schema::text::escape;

use crate::input::Source;

pub(super) fn machines(sources: &[Source]) -> String {
    each(sources, |source| {
        let (manifest, mut facts) = (&source.results.manifest, source.machine());
        if facts.is_empty() {
            return "<p>fio’s output does not name its machine.</p>\n".into();
        }
        facts.push(("Started", manifest.started.clone()));
        facts.extend(manifest.finished.clone().map(|time| ("Finished", time)));
        facts.push(("pmbench", manifest.pmbench.clone()));
        definitions(facts.iter().map(|(name, fact)| (*name, fact.as_str())))
    })
}

pub(super) fn configs(sources: &[Source]) -> String {
    each(sources, |source| {
        let (manifest, config) = (&source.results.manifest, &source.results.manifest.config);
        let mut text = definitions(
            manifest
                .targets
                .iter()
                .map(|target| (target.name.as_str(), target.description.as_str())),
        );
        let mut listing = |title: &str, contents: &str| {
            if !contents.trim().is_empty() {
                text += &format!(
                    "<h4>{}</h4>\n<pre tabindex=\"0\">{}</pre>\n",
                    escape(title),
                    escape(contents.trim_end())
                );
            }
        };
        config.job_file.iter().for_each(|jobs| listing(&jobs.file, &jobs.text));
        listing(&config.file, &config.text);
        listing("--set", &config.overrides.join("\n"));
        text
    })
}

fn each(sources: &[Source], describe: impl Fn(&Source) -> String) -> String {
    let heading = |source: &Source| {
        if sources.len() > 1 {
            format!("<h3>{}</h3>\n", escape(&source.label))
        } else {
            String::new()
        }
    };
    sources.iter().map(|source| heading(source) + &describe(source)).collect()
}

fn definitions<'a>(entries: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let entries =
        entries.map(|(name, text)| format!("<dt>{}</dt><dd>{}</dd>\n", escape(name), escape(text)));
    format!("<dl>\n{}</dl>\n", String::from_iter(entries))
}
