//! The keys of a `[[target]]` that can be swept. Each combination is a variant
//! of the target, under the same name.

use anyhow::{Result, ensure};
use pmbench_config::values::{choice, number, size};
use pmbench_config::{Keys, Section};
use pmbench_schema::units::GIB;
use strum::VariantArray;

use super::Target;
use super::advice::advice;
use crate::engine::{EngineKind, RingKind};
use crate::mitigation::{Mitigation, Strategy};

pub(super) const KEYS: Keys = Keys("`mitigation`", &["strategy", "limit", "min_size"], advice);
const RING_KEYS: [&str; 3] = ["committers", "alignment", "chunk_size"];
/// What the thesis compares its strategies at.
const LIMIT: u32 = 3;
const MIN_SIZE: u64 = 4096;
const MAX_VARIANTS: usize = 1024;

pub(super) fn expand(section: &Section, plain: Target) -> Result<Vec<Target>> {
    let variants = match plain.engine {
        EngineKind::Mapped { store, isa, ring: Some(_) } => {
            let no_more =
                "the ring limits its writers itself; set `committers`, and remove `mitigation`";
            ensure!(!section.has("mitigation"), section.error("mitigation", no_more));
            let variant = |(ring, variant)| Target {
                engine: EngineKind::Mapped { store, isa, ring: Some(ring) },
                variant,
                ..plain.clone()
            };
            rings(section)?.into_iter().map(variant).collect()
        }
        _ if let Some(key) = RING_KEYS.into_iter().find(|key| section.has(key)) => {
            return Err(section.error(
                key,
                format!("`{key}` needs `engine = \"ring\"`; add that or remove this"),
            ));
        }
        _ if !section.has("mitigation") => vec![plain],
        EngineKind::Null => {
            return Err(
                section.error("mitigation", "the null engine writes nothing; remove `mitigation`")
            );
        }
        _ => {
            let variant = |(mitigation, variant)| Target {
                mitigation: Some(mitigation),
                variant,
                ..plain.clone()
            };
            mitigations(&section.table("mitigation", &KEYS)?)?.into_iter().map(variant).collect()
        }
    };
    ensure!(
        Vec::len(&variants) <= MAX_VARIANTS,
        section.error(
            "name",
            format!("this target has over {MAX_VARIANTS} variants; shorten its lists")
        )
    );
    Ok(variants)
}

/// ` key=value`, if there are other values.
fn tag<T>(key: &str, value: impl std::fmt::Display, all: &[T]) -> String {
    if all.len() > 1 { format!(" {key}={value}") } else { String::new() }
}

fn mitigations(section: &Section) -> Result<Vec<(Mitigation, String)>> {
    let strategies = section.list("strategy", choice(Strategy::VARIANTS, Strategy::name))?;
    let strategies =
        strategies.ok_or_else(|| section.error("strategy", "`mitigation` needs `strategy`"))?;
    let limits = section.list("limit", number(1..=1024))?.unwrap_or(vec![LIMIT]);
    let min_size = section.get("min_size", size(0..=GIB))?.unwrap_or(MIN_SIZE);
    let mut all = Vec::new();
    for &strategy in &strategies {
        // A strategy without a limit runs once, however many limits the others try.
        for &limit in &limits[..if strategy.has_limit() { limits.len() } else { 1 }] {
            let (limit, min_size) =
                (strategy.has_limit().then_some(limit), strategy.hands_on().then_some(min_size));
            let variant = tag("strategy", strategy.name(), &strategies)
                + &limit.map(|limit| tag("limit", limit, &limits)).unwrap_or_default();
            all.push((Mitigation { strategy, limit, min_size }, variant));
        }
    }
    Ok(all)
}

fn rings(section: &Section) -> Result<Vec<(RingKind, String)>> {
    let all_committers = section.list("committers", number(1..=1024))?.unwrap_or(vec![LIMIT]);
    let alignment = |text: &str| {
        let bytes = size(64..=256)(text)?;
        ensure!(bytes == 64 || bytes == 256, "it is 64, a cache line, or 256, a block of Optane");
        Ok(bytes as u32)
    };
    let alignments = section.list("alignment", alignment)?.unwrap_or(vec![256]);
    let chunk_bytes = section.get("chunk_size", |text| {
        let bytes = size(512..=64 * GIB)(text)?;
        ensure!(bytes.is_multiple_of(256), "it must be a multiple of 256");
        Ok(bytes)
    })?;
    let ring = |committers, alignment| {
        (
            RingKind { committers, alignment, chunk_bytes },
            tag("committers", committers, &all_committers)
                + &tag("alignment", alignment, &alignments),
        )
    };
    Ok(all_committers
        .iter()
        .flat_map(|&committers| {
            alignments.iter().map(move |&alignment| ring(committers, alignment))
        })
        .collect())
}
