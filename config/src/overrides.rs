//! `--set KEY=VALUE`: edits the tree before it is checked.

use anyhow::{Context, Result, bail, ensure};

use crate::stand_in::{STAND_IN, stand_in_setting};
use crate::tree::{Node, Value, parse_value, shown};
use crate::values::suggest;

const LISTS: [&str; 12] = [
    "targets",
    "verdict",
    "metrics",
    "channels",
    "figures",
    "committers",
    "alignment",
    "mitigation.strategy",
    "mitigation.limit",
    "programs",
    "files",
    "tests",
];

/// The keys of `[workload]` in whose values a comma or a bracket is just text.
const WORKLOAD_TEXTS: [&str; 4] = ["command", "setup", "teardown", "operations_from"];

pub fn apply(root: &mut Node, argument: &str) -> Result<()> {
    apply_as(root, argument, argument)
}

/// Applies `setting`, which is all or the end of what the user has `typed`.
pub(crate) fn apply_as(root: &mut Node, setting: &str, typed: &str) -> Result<()> {
    let origin = format!("--set {}", shown(typed));
    log::debug!("applying {origin}");
    set(root, setting, &origin).context(origin)
}

fn set(root: &mut Node, argument: &str, origin: &str) -> Result<()> {
    if let Some(setting) = stand_in_setting(argument) {
        ensure!(root.has(STAND_IN), "the config has no [{STAND_IN}]; add one, or leave this out");
        return set(entry(root, STAND_IN, origin)?, setting, origin);
    }
    let (path, text) =
        argument.split_once('=').context("write KEY=VALUE, as in workload.numjobs=2")?;
    let (path, text) = (path.trim(), text.trim());
    let node = |value| Node { origin: origin.into(), value };
    let mut value = parse_value(text, origin);

    let Some((section, key)) = path.split_once('.') else {
        *entry(root, path, origin)? = node(value);
        return Ok(());
    };
    let targets_of_stand_in = root.get(STAND_IN).map(target_names).unwrap_or_default();
    let own_targets = target_names(root);
    let mut table = entry(root, section, origin)?;
    let mut key = key;
    if let "target" | "collector" | "figure" = section {
        // A target's name may hold dots, and a figure's key.
        let parts = match key.rfind(".mitigation.") {
            _ if section == "figure" => key.split_once('.'),
            Some(at) => Some((&key[..at], &key[at + 1..])),
            None => key.rsplit_once('.'),
        };
        let name;
        (name, key) = parts.with_context(|| format!("write {section}.NAME.KEY=VALUE"))?;
        let is_among = |names: &[String]| names.iter().any(|known| known == name);
        ensure!(
            section != "target" || is_among(&own_targets) || !is_among(&targets_of_stand_in),
            "{name:?} is a target of the stand-in; write {STAND_IN}.{path}=…"
        );
        table = element(table, section, name, origin)?;
    }
    // Shells eat quotes, so `bs=4k,16k` and `bs=[4k,16k]` are lists too.
    let is_text = section == "workload" && WORKLOAD_TEXTS.contains(&key);
    if is_text && !matches!(value, Value::Text(_)) {
        value = Value::Text(text.into());
    }
    let is_list = (section == "workload" && !is_text)
        || key.starts_with("only.")
        || LISTS.contains(&key)
        || (key == "events" && !text.contains('/'));
    // In quotes, an option of fio or a parameter keeps its commas, as `cpus_allowed="0,2"` must.
    let is_quoted = section == "workload" && key.contains('.') && text.starts_with(['"', '\'']);
    if is_list && !is_quoted && matches!(value, Value::Text(_)) && text.contains([',', '[']) {
        let items = text.trim_matches(['[', ']']).split(',');
        value = Value::List(items.map(|item| node(parse_value(item.trim(), origin))).collect());
    }
    // The keys of these tables are the user's own names, with their dots.
    let is_by_name = ["labels.", "colours.", "colors."].iter().any(|start| key.starts_with(start));
    let depth = match section {
        "report" | "figure" if is_by_name => 2,
        "report" | "figure" if key.starts_with("axis.") && key.contains(".reference.") => 4,
        "report" | "figure" => 3,
        "target" | "workload" => 2,
        _ => 1,
    };
    for part in key.splitn(depth, '.') {
        table = entry(table, part, origin)?;
    }
    *table = node(value);
    Ok(())
}

/// The value of `key`, which starts as an empty table if it is new.
pub(crate) fn entry<'a>(table: &'a mut Node, key: &str, origin: &str) -> Result<&'a mut Node> {
    let Value::Table(entries) = &mut table.value else {
        bail!("the value at {} has no keys", table.origin);
    };
    let at = entries.iter().position(|(name, _)| name == key).unwrap_or_else(|| {
        entries.push((key.into(), Node { origin: origin.into(), value: Value::Table(Vec::new()) }));
        entries.len() - 1
    });
    Ok(&mut entries[at].1)
}

/// Finds a table of a list by its name, else its kind, or by its index from 0.
/// A collector or a figure that the config lacks is added.
fn element<'a>(
    list: &'a mut Node,
    section: &str,
    name: &str,
    origin: &str,
) -> Result<&'a mut Node> {
    if matches!(&list.value, Value::Table(entries) if entries.is_empty()) {
        list.value = Value::List(Vec::new());
    }
    let Value::List(items) = &mut list.value else {
        bail!("{}: write [[{section}]], with two pairs of brackets", list.origin);
    };
    let id = |item: &Node| if item.has("name") { "name" } else { "kind" };
    let ids: Vec<&str> = items.iter().map(|item| text_of(item, id(item))).collect();
    let by_index = name.parse().ok().filter(|&index| index < items.len());
    if let Some(at) = ids.iter().position(|&id| id == name).or(by_index) {
        return Ok(&mut items[at]);
    }
    ensure!(section != "target", "no target is named {name:?}; {}", suggest(name, &ids));
    let id = Node { origin: origin.into(), value: Value::Text(name.into()) };
    let table = Value::Table(vec![(if section == "figure" { "name" } else { "kind" }.into(), id)]);
    Ok(items.push_mut(Node { origin: origin.into(), value: table }))
}

fn target_names(table: &Node) -> Vec<String> {
    let Some(Node { value: Value::List(targets), .. }) = table.get("target") else {
        return Vec::new();
    };
    targets.iter().map(|target| text_of(target, "name").to_owned()).collect()
}

fn text_of<'a>(table: &'a Node, key: &str) -> &'a str {
    match table.get(key) {
        Some(Node { value: Value::Text(text), .. }) => text,
        _ => "",
    }
}
