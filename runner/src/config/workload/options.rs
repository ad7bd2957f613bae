//! Options of fio, as a config or `--set` writes them.

use anyhow::{Result, ensure};
use pmbench_config::Section;
use pmbench_fio::Setting;
use pmbench_schema::units::{parse_duration, parse_size};

use super::axis::{Axis, Choice};
use super::cell_value;

/// These decide what the groups of a job file are, and so which runs there are.
const STRUCTURE: [&str; 3] = ["stonewall", "wait_for_previous", "name"];

/// `[workload.fio]`.
pub(super) fn read(section: &Section) -> Result<Vec<Axis>> {
    let mut axes = Vec::new();
    for list in section.lists("fio", cell_value)? {
        // Under the name that fio's other names for it stand for.
        let key = Setting::new(list.key, None, list.origin)?.key;
        let origin = list.origin;
        ensure!(key != "directory", "{origin}: each [[target]] stands for `directory`; remove it");
        ensure!(key != "numa", "{origin}: `numa` belongs in [workload]");
        let is_doubled = crate::load::Load::is_key(&key) && section.has(&key);
        ensure!(
            !is_doubled && axes.iter().all(|earlier: &Axis| earlier.key != key),
            "{origin}: the workload has `{key}` twice; remove one"
        );
        axes.push(axis(&key, list.values, origin)?);
    }
    Ok(axes)
}

pub(super) fn axis(key: &str, values: Vec<String>, origin: &str) -> Result<Axis> {
    ensure!(values.len() == 1 || !STRUCTURE.contains(&key), "{origin}: `{key}` cannot be swept");
    values.iter().try_for_each(|value| refuse_comment(value, origin))?;
    Ok(Axis::new(key, values, origin, "fio"))
}

pub(super) fn refuse_comment(value: &str, origin: &str) -> Result<()> {
    ensure!(
        !value.contains([';', '#', '\n']),
        "{origin}: in a job file, `;` and `#` would start a comment; remove them"
    );
    Ok(())
}

/// The lines for a job. `numa` is no option of fio.
pub(super) fn settings(choice: &Choice) -> Result<Vec<Setting>> {
    let options = choice.0.iter().filter(|(axis, _)| axis.key != "numa");
    let setting = |(axis, value): &(&Axis, &str)| {
        Setting::new(&axis.key, Some(&in_fios_words(&axis.key, value)), &axis.origin)
    };
    options.map(setting).collect()
}

/// `size = "1MiB"` means what it does elsewhere in a config. To fio, it would be a million bytes.
fn in_fios_words(key: &str, value: &str) -> String {
    let in_bytes = || parse_size(value).ok().map(|bytes| bytes.to_string());
    let translated = match (key, value) {
        ("bs" | "size" | "io_size" | "offset", _) => in_bytes(),
        ("runtime" | "ramp_time", _) => {
            parse_duration(value).ok().map(|time| format!("{}us", time.as_micros()))
        }
        (_, "true") => Some("1".into()),
        (_, "false") => Some("0".into()),
        _ if value.ends_with("iB") => in_bytes(),
        _ => None,
    };
    translated.unwrap_or_else(|| value.into())
}
