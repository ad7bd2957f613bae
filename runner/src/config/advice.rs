//! What to tell someone who wrote a key that its table does not take.

use pmbench_config::Keys;
use pmbench_config::values::suggest;

const TABLES: [&Keys; 8] = [
    &super::KEYS,
    &super::workload::KEYS,
    &super::method::KEYS,
    &super::target::KEYS,
    &super::collector::KEYS,
    &super::variants::KEYS,
    &super::vm::KEYS,
    &super::stand_in::KEYS,
];

/// Names from fio and elsewhere that are too far from ours for a spelling match.
const OTHER_NAMES: [(&str, &str); 10] = [
    ("blocksize", "bs"),
    ("block_size", "bs"),
    ("readwrite", "rw"),
    ("ioengine", "engine"),
    ("threads", "numjobs"),
    ("numa_cpu_nodes", "numa"),
    ("time_based", "runtime"),
    ("filesystem", "fs"),
    ("username", "user"),
    ("insecure", "verify_tls"),
];

pub(super) fn advice(key: &str, here: &Keys) -> String {
    if ["password", "pass", "token", "secret"].contains(&key) {
        return "the config is stored with the results, so use `password_env` or `password_file`"
            .into();
    }
    if here.0 == super::KEYS.0 && ["fs", "crash"].contains(&key) {
        return "a config with this table is for `pmbench crash fs`; in a sweep, `fs` belongs in [[target]]".into();
    }
    let is_workload = here.0 == super::workload::KEYS.0;
    if is_workload && key == "ioengine" {
        return "sweep it in [workload.fio], or give a [[target]] an `engine`".into();
    }
    let meant = OTHER_NAMES.iter().find(|(other, _)| *other == key).map_or(key, |&(_, ours)| ours);
    match TABLES.iter().find(|table| table.1.contains(&meant)) {
        _ if here.1.contains(&meant) => format!("did you mean `{meant}`?"),
        Some(Keys(title, ..)) => format!("`{meant}` belongs in {title}"),
        None if is_workload => {
            format!("{}; any option of fio goes in [workload.fio]", suggest(key, here.1))
        }
        None => suggest(key, here.1),
    }
}
