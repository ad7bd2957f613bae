//! From an event's name, as `perf` spells it, to its numbers.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use perf_event_open_sys::bindings as abi;
use pmbench_schema::text::parse_list;

const HARDWARE: [(&str, u32); 9] = [
    ("cycles", abi::PERF_COUNT_HW_CPU_CYCLES),
    ("instructions", abi::PERF_COUNT_HW_INSTRUCTIONS),
    ("cache-references", abi::PERF_COUNT_HW_CACHE_REFERENCES),
    ("cache-misses", abi::PERF_COUNT_HW_CACHE_MISSES),
    ("branches", abi::PERF_COUNT_HW_BRANCH_INSTRUCTIONS),
    ("branch-misses", abi::PERF_COUNT_HW_BRANCH_MISSES),
    ("stalled-cycles-frontend", abi::PERF_COUNT_HW_STALLED_CYCLES_FRONTEND),
    ("stalled-cycles-backend", abi::PERF_COUNT_HW_STALLED_CYCLES_BACKEND),
    ("ref-cycles", abi::PERF_COUNT_HW_REF_CPU_CYCLES),
];
const SOFTWARE: [(&str, u32); 7] = [
    ("cpu-clock", abi::PERF_COUNT_SW_CPU_CLOCK),
    ("task-clock", abi::PERF_COUNT_SW_TASK_CLOCK),
    ("page-faults", abi::PERF_COUNT_SW_PAGE_FAULTS),
    ("minor-faults", abi::PERF_COUNT_SW_PAGE_FAULTS_MIN),
    ("major-faults", abi::PERF_COUNT_SW_PAGE_FAULTS_MAJ),
    ("context-switches", abi::PERF_COUNT_SW_CONTEXT_SWITCHES),
    ("cpu-migrations", abi::PERF_COUNT_SW_CPU_MIGRATIONS),
];
const WORDS: [&str; 3] = ["config", "config1", "config2"];

/// An event on one unit.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Event {
    pub(super) kind: u32,
    pub(super) config: [u64; WORDS.len()],
    pub(super) cpus: Vec<usize>,
    pub(super) scale: f64,
    pub(super) unit: String,
}

impl Event {
    fn everywhere(kind: u32, config: u64) -> Result<Self> {
        let cpus = pmbench_host::Cpus::online()?.numbers().to_vec();
        Ok(Self { kind, config: [config, 0, 0], cpus, scale: 1.0, unit: "events".into() })
    }
}

pub(super) fn generic_names() -> impl Iterator<Item = &'static str> {
    HARDWARE.iter().chain(&SOFTWARE).map(|(name, _)| *name)
}

/// The number of an event written as `r` and hex digits.
pub(super) fn raw_config(name: &str) -> Option<u64> {
    u64::from_str_radix(name.strip_prefix('r')?, 16).ok()
}

/// One event for each unit that counts `name`.
pub(super) fn resolve(name: &str, devices: &Path) -> Result<Vec<Event>> {
    if let Some((unit, terms)) = name.trim_end_matches('/').split_once('/') {
        // As in perf, `uncore_imc` stands for `uncore_imc_0`, `uncore_imc_1` and so on.
        let is_unit = |found: &str| {
            let rest = found.strip_prefix(unit);
            rest.is_some_and(|rest| {
                rest.is_empty() || rest.strip_prefix('_').is_some_and(|n| n.parse::<u32>().is_ok())
            })
        };
        let entries = fs::read_dir(devices).into_iter().flatten().flatten();
        let folders: Vec<_> =
            entries.filter(|entry| is_unit(&entry.file_name().to_string_lossy())).collect();
        ensure!(
            !folders.is_empty(),
            "this machine has no unit {unit:?}; {} lists those that it has",
            devices.display()
        );
        return folders.iter().map(|folder| on_unit(&folder.path(), terms)).collect();
    }
    let find = |table: &[(&str, u32)]| {
        table.iter().find(|(known, _)| *known == name).map(|&(_, n)| u64::from(n))
    };
    let (kind, config) = match (find(&HARDWARE), find(&SOFTWARE), raw_config(name)) {
        (Some(config), ..) => (abi::PERF_TYPE_HARDWARE, config),
        (_, Some(config), _) => (abi::PERF_TYPE_SOFTWARE, config),
        (.., Some(config)) => (abi::PERF_TYPE_RAW, config),
        _ => (abi::PERF_TYPE_TRACEPOINT, tracepoint(name)?),
    };
    // There, a generic event would count on one kind of core only.
    ensure!(
        ![abi::PERF_TYPE_HARDWARE, abi::PERF_TYPE_RAW].contains(&kind)
            || !devices.join("cpu_atom").exists(),
        "this CPU has two kinds of core; name the event on each, as in cpu_core/instructions/ and cpu_atom/instructions/"
    );
    let mut event = Event::everywhere(kind, config)?;
    if name.ends_with("-clock") {
        (event.scale, event.unit) = (1e-9, "s".into());
    }
    Ok(vec![event])
}

/// `terms` is an alias or `field=value`, or several of them with commas between.
pub(super) fn on_unit(folder: &Path, terms: &str) -> Result<Event> {
    let mut event = Event::everywhere(read(&folder.join("type"))?.parse()?, 0)?;
    if let Ok(cpus) = read(&folder.join("cpumask")).or_else(|_| read(&folder.join("cpus"))) {
        event.cpus = parse_list(&cpus);
    }
    for term in terms.split(',').map(str::trim) {
        ensure!(
            !term.is_empty() && !term.contains('/'),
            "{terms:?} is malformed; write it like event=0xd1,umask=0x80"
        );
        let about =
            |suffix: &str| read(&folder.join("events").join(format!("{term}{suffix}"))).ok();
        event.scale = about(".scale").and_then(|scale| scale.parse().ok()).unwrap_or(event.scale);
        event.unit = about(".unit").unwrap_or(event.unit);
        for field in about("").as_deref().unwrap_or(term).split(',') {
            set_field(&mut event.config, folder, field.trim())?;
        }
    }
    Ok(event)
}

fn set_field(config: &mut [u64; WORDS.len()], folder: &Path, field: &str) -> Result<()> {
    let (key, text) = field.split_once('=').unwrap_or((field, "1"));
    let value =
        text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| u64::from_str_radix(hex, 16));
    let mut value = value.ok().with_context(|| format!("{text:?} is no number for {key}"))?;
    let format = if WORDS.contains(&key) {
        Ok(format!("{key}:0-63"))
    } else {
        read(&folder.join("format").join(key))
    };
    let format = format
        .ok()
        .with_context(|| format!("{} has no event or field {key:?}", folder.display()))?;
    let place = format
        .split_once(':')
        .and_then(|(word, bits)| Some((WORDS.iter().position(|w| *w == word)?, bits)));
    let (word, bits) = place.with_context(|| format!("the field {key} is of an unknown kind"))?;
    // A field may be scattered over several ranges of bits.
    for bit in parse_list(bits).into_iter().filter(|&bit| bit < 64) {
        config[word] = config[word] & !(1 << bit) | (value & 1) << bit;
        value >>= 1;
    }
    ensure!(value == 0, "{text} is too large for the field {key}");
    Ok(())
}

fn tracepoint(name: &str) -> Result<u64> {
    let id = |root| {
        read(&Path::new(root).join("events").join(name.replace(':', "/")).join("id"))
            .ok()?
            .parse()
            .ok()
    };
    ["/sys/kernel/tracing", "/sys/kernel/debug/tracing"].into_iter().find_map(id).with_context(|| {
        format!("there is no tracepoint {name}; run as root, with tracefs mounted on /sys/kernel/tracing")
    })
}

fn read(path: &Path) -> Result<String> {
    let text =
        fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(text.trim().into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn devices() -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        for unit in ["imc_0", "imc_1", "imc_free_running_0"] {
            for (file, text) in [
                ("type", "21"),
                ("cpumask", "0,18"),
                ("format/event", "config:0-7,32-35"),
                ("format/umask", "config:8-15"),
                ("format/ldlat", "config1:0-15"),
                ("events/cas_count_write", "event=0x04,umask=0x0c"),
                ("events/cas_count_write.scale", "6.103515625e-5"),
                ("events/cas_count_write.unit", "MiB"),
            ] {
                let path = root.path().join(unit).join(file);
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, format!("{text}\n")).unwrap();
            }
        }
        root
    }

    #[test]
    fn an_alias_brings_its_fields_scale_and_cpus_on_every_numbered_unit() {
        let events = resolve("imc/cas_count_write,ldlat=3/", devices().path()).unwrap();
        let expected = Event {
            kind: 21,
            config: [0x0c04, 3, 0],
            cpus: vec![0, 18],
            scale: 1.0 / 16384.0,
            unit: "MiB".into(),
        };
        assert_eq!(events, [expected.clone(), expected]);
    }

    proptest! {
        #![proptest_config(crate::property_config())]

        #[test]
        fn fields_land_on_their_bits_or_are_refused(event in 0..0x1100u64, umask in 0..0x110u64, noise in "[a-z=,/.0-9]{0,12}") {
            let devices = devices();
            let found = resolve(&format!("imc_0/event={event:#x},umask={umask}/"), devices.path());
            let expected = (event < 0x1000 && umask < 0x100).then_some(event & 0xff | umask << 8 | event >> 8 << 32);
            prop_assert_eq!(found.ok().map(|events| events[0].config[0]), expected);
            let garbled = format!("imc_0/{noise}/");
            prop_assert!(resolve(&garbled, devices.path()).is_err());
        }
    }
}
