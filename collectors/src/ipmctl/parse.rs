//! What `ipmctl show -dimm -performance` prints, as text or XML, in versions 1 to 3.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

/// Counts of 64 bytes since power-on, with our name for each.
pub(crate) const COUNTERS: [(&str, &str); 4] = [
    ("MediaReads", "media_reads"),
    ("MediaWrites", "media_writes"),
    ("ReadRequests", "read_requests"),
    ("WriteRequests", "write_requests"),
];

/// The [`COUNTERS`] of each module, by its ID.
pub(super) type Modules = BTreeMap<String, [u128; COUNTERS.len()]>;

pub(super) fn parse(output: &str) -> Result<Modules> {
    let pairs = match output.find("<?xml").or_else(|| output.find("<DimmPerformanceList")) {
        Some(start) => xml_pairs(&output[start..])?,
        None => text_pairs(output),
    };
    let is_id = |key: &str| key.eq_ignore_ascii_case("DimmID");
    let mut modules = Modules::new();
    for module in pairs.chunk_by(|_, next| !is_id(&next.0)).filter(|module| is_id(&module[0].0)) {
        let id = &module[0].1;
        ensure!(
            !id.is_empty() && id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'),
            "a module's ID is malformed"
        );
        let mut counts = [0; COUNTERS.len()];
        for (count, (key, _)) in counts.iter_mut().zip(COUNTERS) {
            let value =
                module.iter().find(|(found, _)| found == key).and_then(|(_, value)| number(value));
            *count = value.with_context(|| format!("module {id} has no {key}"))?;
        }
        ensure!(modules.insert(id.clone(), counts).is_none(), "module {id} is listed twice");
    }
    ensure!(!modules.is_empty(), "it lists no PM module");
    Ok(modules)
}

/// A line that was cut off has no line break.
fn text_pairs(output: &str) -> Vec<(String, String)> {
    let lines = output.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let pairs = lines.filter_map(|line| line.trim().trim_matches('-').split_once('='));
    pairs.map(|(key, value)| (key.trim().into(), value.trim().into())).collect()
}

fn xml_pairs(output: &str) -> Result<Vec<(String, String)>> {
    // The parser recurses, and real output is three elements deep.
    let depths = output.split('<').skip(1).scan(0, |depth: &mut i64, tag| {
        *depth += if tag.starts_with('/') { -1 } else { 1 };
        Some(*depth)
    });
    ensure!(depths.max() < Some(32), "its XML is nested too deeply");
    let document = roxmltree::Document::parse(output).context("its XML is malformed")?;
    let modules = document.descendants().filter(|node| node.has_tag_name("DimmPerformance"));
    let fields = modules.flat_map(|module| module.children().filter(|node| node.is_element()));
    Ok(fields
        .map(|field| (field.tag_name().name().into(), field.text().unwrap_or("").trim().into()))
        .collect())
}

fn number(text: &str) -> Option<u128> {
    u128::from_str_radix(text.strip_prefix("0x")?, 16).ok()
}

#[cfg(test)]
mod tests {
    use proptest::collection::btree_map;
    use proptest::prelude::*;

    use super::*;

    /// Version 2 and 3, early version 1, and XML; the lifetime counters come first as a trap.
    fn printed(modules: &Modules, style: u8) -> String {
        let module = |(id, counts): (&String, &[u128; 4])| {
            let totals = COUNTERS.iter().map(|(key, _)| (format!("Total{key}"), 7));
            let fields =
                totals.chain(COUNTERS.iter().map(|(key, _)| (*key).to_owned()).zip(*counts));
            let lines: String = fields
                .map(|(key, count)| match style {
                    0 => format!("   {key}=0x{count:032x}\n"),
                    1 => format!("{key}=0x{count:032X}\r\n"),
                    _ => format!("  <{key}>0x{count:032x}</{key}>\n"),
                })
                .collect();
            match style {
                0 => format!("---DimmID={id}---\n{lines}"),
                1 => format!("---DimmId={id}---\r\n{lines}"),
                _ => format!(
                    " <DimmPerformance>\n  <DimmID>{id}</DimmID>\n{lines} </DimmPerformance>\n"
                ),
            }
        };
        let all: String = modules.iter().map(module).collect();
        if style < 2 {
            all
        } else {
            format!("<?xml version=\"1.0\"?>\n<DimmPerformanceList>\n{all}</DimmPerformanceList>\n")
        }
    }

    #[test]
    fn messages_and_deep_xml_are_no_modules() {
        assert!(parse("Initialization failed. No PMem modules in the system.\n").is_err());
        assert!(parse(&format!("<?xml version=\"1.0\"?>{}", "<a>".repeat(100_000))).is_err());
    }

    proptest! {
        #![proptest_config(crate::property_config())]

        #[test]
        fn every_style_reads_back_and_a_cut_gives_no_wrong_count(
            modules in btree_map("0x[0-9a-f]{4}|8089-a2-[0-9]{4}-[0-9a-f]{8}", any::<[u128; 4]>(), 1..5),
            style in 0..3u8,
            cut: prop::sample::Index,
        ) {
            let output = printed(&modules, style);
            prop_assert_eq!(&parse(&output).unwrap(), &modules);
            let partial = parse(&output[..cut.index(output.len())]).unwrap_or_default();
            prop_assert!(partial.iter().all(|(id, counts)| modules[id] == *counts));
        }
    }
}
