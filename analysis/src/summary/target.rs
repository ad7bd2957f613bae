//! What gets a line in a figure: a target of one source, or a variant of one.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;

use crate::data::{Data, level_column};
use crate::parameter::{Parameter, STRATEGIES, Value, key};
use crate::words::{Numbering, printable};

#[derive(Clone)]
pub(crate) struct Target<'a> {
    pub(crate) source: usize,
    /// As in its config.
    pub(crate) name: String,
    /// Such as `/semaphore-2`, if the target has other variants.
    pub(crate) variant: String,
    /// Such as ` (old)`, if another source has the name too.
    origin: String,
    pub(crate) label: String,
    /// What the name stands for, by the manifest.
    pub(crate) description: Option<&'a str>,
    /// The name of the target that is the same but for its mitigation, by the manifest.
    unmitigated: Option<&'a str>,
    /// Its place before any selection, which decides its look in every figure.
    pub(crate) place: usize,
}

/// The targets, and the place among them of each row of the data. The parameters that are
/// `splitting` tell a target's variants apart.
pub(super) fn find<'a>(
    data: &Data<'a>,
    splitting: &[Parameter],
) -> Result<(Vec<Target<'a>>, Vec<usize>)> {
    let is_axis = |parameter: &&Parameter| parameter.is_of_target && !splitting.contains(parameter);
    let axes = Vec::from_iter(data.parameters.iter().filter(is_axis).filter(|axis| axis.is_own()));
    let name_without_axes =
        |name: &str| axes.iter().fold(name.to_owned(), |name, axis| without(name, &axis.key));

    let (mut numbering, mut infos) = (Numbering::default(), HashMap::new());
    let mut name_of_row = Vec::new();
    for (at, source) in data.sources.iter().enumerate() {
        for planned in &source.results.manifest.targets {
            let number = numbering.number_of((at, name_without_axes(&planned.name)));
            infos.entry(number).or_insert(planned);
        }
        let rows = &data.rows[name_of_row.len()..][..source.results.runs.len()];
        for (_, run) in rows {
            name_of_row.push(numbering.number_of((at, name_without_axes(&run.target))));
        }
    }
    let names = numbering.into_items();
    let mut sources_by_name = HashMap::<&str, usize>::new();
    for (_, name) in &names {
        *sources_by_name.entry(name).or_default() += 1;
    }

    let (mut targets, mut places) = (Vec::new(), vec![0; data.rows.len()]);
    let all_variants = variants(data, splitting, &name_of_row, names.len())?;
    for (number, ((source, name), mut variants)) in names.iter().zip(all_variants).enumerate() {
        let origin = match sources_by_name[name.as_str()] {
            1 => String::new(),
            _ => format!(" ({})", data.sources[*source].label),
        };
        // A target without runs is listed too.
        variants.resize_with(variants.len().max(1), Variant::default);
        for (variant, Variant { rows, .. }) in name_variants(splitting, &variants).zip(&variants) {
            let place = targets.len();
            rows.iter().for_each(|&row| places[row] = place);
            targets.push(Target {
                source: *source,
                name: name.clone(),
                label: printable(&format!("{name}{variant}{origin}")),
                variant,
                origin: origin.clone(),
                description: infos.get(&number).map(|info| info.description.as_str()),
                unmitigated: infos.get(&number).and_then(|info| info.unmitigated.as_deref()),
                place,
            });
        }
    }
    Ok((targets, places))
}

/// `name` without its ` KEY=VALUE`.
fn without(mut name: String, key: &str) -> String {
    if let Some(start) = name.rfind(&format!(" {key}=")) {
        let end = name[start + 1..].find(' ').map_or(name.len(), |length| start + 1 + length);
        name.replace_range(start..end, "");
    }
    name
}

#[derive(Default)]
struct Variant<'d> {
    /// Of the splitting parameters.
    values: Vec<&'d Value>,
    rows: Vec<usize>,
}

/// The variants of each name, in the order of a legend.
fn variants<'d>(
    data: &'d Data,
    splitting: &[Parameter],
    name_of_row: &[usize],
    name_count: usize,
) -> Result<Vec<Vec<Variant<'d>>>> {
    let indexes = (0..data.parameters.len()).filter(|&at| splitting.contains(&data.parameters[at]));
    let (mut keys, mut columns) = (vec![key::TARGET.to_owned()], Vec::new());
    for index in indexes {
        keys.push(level_column(index));
        columns.push((&data.levels[index], data.runs.keys_in(&level_column(index))?));
    }
    let mut all = Vec::from_iter((0..name_count).map(|_| Vec::new()));
    for rows in data.runs.clone().keys(key::TARGET, name_of_row.iter().copied())?.groups(&keys)? {
        let values = columns.iter().map(|(levels, cells)| &levels[cells[rows[0]]]).collect();
        all[name_of_row[rows[0]]].push(Variant { values, rows });
    }
    let rank = |value: &&Value| {
        STRATEGIES.iter().position(|name| matches!(value, Value::Word(word) if word == name))
    };
    for variants in &mut all {
        variants.sort_by_cached_key(|variant| {
            (variant.values.iter().find_map(rank), variant.values.clone())
        });
    }
    Ok(all)
}

/// Each by what differs from the others, in a form that can be typed.
fn name_variants(splitting: &[Parameter], variants: &[Variant]) -> impl Iterator<Item = String> {
    let varies = |at: usize| {
        let values = variants.iter().filter_map(|variant| variant.values.get(at));
        BTreeSet::from_iter(values.filter(|value| ***value != Value::Absent)).len() > 1
    };
    let varying = Vec::from_iter((0..splitting.len()).filter(|&at| varies(at)));
    variants.iter().map(move |variant| {
        let mut name = String::new();
        for &at in varying.iter().filter(|&&at| *variant.values[at] != Value::Absent) {
            let (key, value) = (&splitting[at].key, variant.values[at]);
            name += &match value.number() {
                Some(limit) if key == key::LIMIT && !name.is_empty() => format!("-{limit}"),
                Some(number) => format!("/{key}-{number}"),
                None => format!("/{value}"),
            };
        }
        name
    })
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

    /// Whether the two differ in nothing but their variant or their mitigation.
    pub(crate) fn is_variation_of(&self, plain: &Self) -> bool {
        let is_named = self.name == plain.name || self.unmitigated == Some(&plain.name);
        self.source == plain.source && is_named
    }

    /// The label without `/none`, for a sentence about the target with all its strategies.
    pub(crate) fn label_without_strategy(&self) -> String {
        let variant = self.variant.replacen("/none", "", 1);
        match self.label.rsplit_once(&self.variant) {
            Some((before, after)) => format!("{before}{variant}{after}"),
            None if variant == self.variant => self.label.clone(),
            // The user's label for this one strategy, such as `off`, does not name the target.
            None => format!("{}{variant}{}", self.name, self.origin),
        }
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
