//! What gets a line in a figure: a target of one source, or a variant of one.

use std::collections::HashMap;

use pmbench_schema::Run;

use crate::input::Source;
use crate::parameter::{Parameter, Value};
use crate::words::{distinct, printable};

/// Where a config that sweeps them usually has them, and so the order of a legend.
const STRATEGIES: [&str; 5] = ["none", "semaphore", "workqueue", "dma", "adaptive"];

#[derive(Clone)]
pub(crate) struct Target<'a> {
    pub(crate) source: usize,
    /// As in its config.
    pub(crate) name: &'a str,
    /// Such as `/semaphore-2`, if the target has other variants.
    pub(crate) variant: String,
    /// Such as ` (old)`, if another source has the name too.
    origin: String,
    pub(crate) label: String,
    /// Its place before any selection, which decides its look in every figure.
    pub(crate) place: usize,
}

pub(super) struct Targets<'a> {
    pub(super) all: Vec<Target<'a>>,
    /// Those of a target's settings that tell variants apart.
    splitting: Vec<Parameter>,
    places: HashMap<(usize, &'a str, Vec<Value>), usize>,
}

impl<'a> Targets<'a> {
    pub(super) fn find(sources: &'a [Source], splitting: Vec<Parameter>) -> Self {
        let names = sources.iter().map(|Source { results, .. }| {
            let planned = results.manifest.targets.iter().map(|target| target.name.as_str());
            distinct(planned.chain(results.runs.iter().map(|run| run.target.as_str())))
        });
        let names: Vec<_> = names.collect();
        let mut targets = Self { all: Vec::new(), splitting, places: HashMap::new() };
        for (source, name) in
            names.iter().enumerate().flat_map(|(at, own)| own.iter().map(move |&name| (at, name)))
        {
            let is_shared = names.iter().filter(|names| names.contains(&name)).count() > 1;
            let origin =
                if is_shared { format!(" ({})", sources[source].label) } else { String::new() };
            let runs = sources[source].results.runs.iter().filter(|run| run.target == name);
            let mut variants = distinct(runs.map(|run| targets.variant_of(run)));
            let rank = |value: &Value| {
                STRATEGIES
                    .iter()
                    .position(|name| matches!(value, Value::Word(word) if word == name))
            };
            variants.sort_by_key(|values| (values.iter().find_map(rank), values.clone()));
            variants.resize(variants.len().max(1), Vec::new());
            for values in &variants {
                let (variant, place) = (targets.name_variant(values, &variants), targets.all.len());
                let label = printable(&format!("{name}{variant}{origin}"));
                targets.all.push(Target {
                    source,
                    name,
                    variant,
                    origin: origin.clone(),
                    label,
                    place,
                });
                targets.places.insert((source, name, values.clone()), place);
            }
        }
        targets
    }

    fn variant_of(&self, run: &Run) -> Vec<Value> {
        self.splitting.iter().map(|parameter| parameter.of(run)).collect()
    }

    pub(super) fn place_of(&self, source: usize, run: &'a Run) -> usize {
        self.places[&(source, run.target.as_str(), self.variant_of(run))]
    }

    /// By what differs from the others, in a form that can be typed.
    fn name_variant(&self, values: &[Value], all: &[Vec<Value>]) -> String {
        let mut name = String::new();
        for (at, (parameter, value)) in self.splitting.iter().zip(values).enumerate() {
            let varies = all.iter().any(|other| other[at] != *value && other[at] != Value::Absent);
            match (parameter, value.number()) {
                _ if *value == Value::Absent || !varies => {}
                (Parameter::Limit, Some(limit)) if !name.is_empty() => name += &format!("-{limit}"),
                (_, Some(number)) => name += &format!("/{}-{number}", parameter.key()),
                (_, None) => name += &format!("/{value}"),
            }
        }
        name
    }
}

impl Target<'_> {
    /// From the name in the config, which stands for all its variants, to the one that only it has.
    pub(crate) fn names(&self) -> [String; 4] {
        let (Self { name, variant, origin, .. }, none) = (self, &String::new());
        [(none, none), (none, origin), (variant, none), (variant, origin)]
            .map(|(variant, origin)| format!("{name}{variant}{origin}"))
    }

    pub(crate) fn answers_to(&self, name: &str) -> bool {
        self.names().iter().any(|own| own == name)
    }

    /// `label` takes the place of what `name` says, and the rest still tells it from its namesakes.
    pub(super) fn relabel(&mut self, name: &str, label: &str) {
        let Some(form) = self.names().iter().position(|own| own == name) else { return };
        let rest = [(&self.variant, form < 2), (&self.origin, form.is_multiple_of(2))];
        self.label = printable(&String::from_iter(
            [label]
                .into_iter()
                .chain(rest.iter().filter(|(_, stays)| *stays).map(|(text, _)| text.as_str())),
        ));
    }
}
