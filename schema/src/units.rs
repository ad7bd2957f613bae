//! Sizes and durations as users write and read them.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;

const SIZE_UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
const SECOND_NS: u64 = 1_000_000_000;

/// Reads a size. `k`, `KB` and `KiB` all mean 1024; a plain number is bytes.
pub fn parse_size(text: &str) -> Result<u64> {
    let invalid = || format!("{text:?} is not a size; write one like 4096, \"16k\" or \"100MiB\"");
    let (number, unit) = split(text).with_context(invalid)?;
    let prefix = unit.strip_suffix('b').unwrap_or(&unit);
    let power = match prefix {
        "" => 0,
        "k" | "ki" => 1,
        "m" | "mi" => 2,
        "g" | "gi" => 3,
        "t" | "ti" => 4,
        "p" | "pi" => 5,
        _ => bail!(invalid()),
    };
    scale(number, 1 << (10 * power), text, "bytes")
}

/// Reads a duration. A plain number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let invalid =
        || format!("{text:?} is not a duration; write one like \"500ms\", \"30s\" or \"2m\"");
    let (number, unit) = split(text).with_context(invalid)?;
    let unit_ns = match unit.as_str() {
        "us" | "usec" | "µs" => 1_000,
        "ms" | "msec" => 1_000_000,
        "" | "s" | "sec" => SECOND_NS,
        "m" | "min" => 60 * SECOND_NS,
        "h" => 3600 * SECOND_NS,
        "d" => 86_400 * SECOND_NS,
        _ => bail!(invalid()),
    };
    scale(number, unit_ns, text, "nanoseconds").map(Duration::from_nanos)
}

/// Splits `"1.5 MiB"` into its whole digits, its fraction digits and `"mib"`.
fn split(text: &str) -> Option<((&str, &str), String)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(end.unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let valid = whole.len() + fraction.len() > 0 && !fraction.contains('.');
    valid.then(|| ((whole, fraction), unit.trim().to_lowercase()))
}

/// Multiplies in integers, so that no value is rounded silently.
fn scale((whole, fraction): (&str, &str), unit: u64, text: &str, base: &str) -> Result<u64> {
    let too_large = || format!("{text:?} is too large");
    let digits = format!("{whole}{fraction}").parse::<u128>().ok();
    let scaled = digits.and_then(|digits| digits.checked_mul(unit.into()));
    let divisor = 10u128.checked_pow(fraction.len() as u32);
    let (scaled, divisor) = scaled.zip(divisor).with_context(too_large)?;
    ensure!(scaled % divisor == 0, "{text:?} is not a whole number of {base}");
    u64::try_from(scaled / divisor).ok().with_context(too_large)
}

/// Writes a size exactly, in the largest unit that divides it.
pub fn format_size(bytes: u64) -> String {
    let power = if bytes == 0 { 0 } else { (bytes.trailing_zeros() / 10).min(5) };
    format!("{} {}", bytes >> (10 * power), SIZE_UNITS[power as usize])
}

/// Writes a size to three digits, for messages.
pub fn format_size_roughly(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(5);
    let value = format_number(bytes as f64 / (1u64 << (10 * power)) as f64);
    format!("{} {}", trim_zeros(&value), SIZE_UNITS[power as usize])
}

/// Writes a duration to three digits, or in two units from a minute on.
pub fn format_duration(duration: Duration) -> String {
    let exact = duration.as_secs_f64();
    let rounded = exact.round() as u64;
    let short = |value: f64, unit| format!("{} {unit}", trim_zeros(&format_number(value)));
    let pair = |large: u64, large_unit, small: u64, small_unit| match small {
        0 => format!("{large} {large_unit}"),
        _ => format!("{large} {large_unit} {small} {small_unit}"),
    };
    match rounded {
        3600.. => pair(rounded / 3600, "h", rounded / 60 % 60, "min"),
        60.. => pair(rounded / 60, "min", rounded % 60, "s"),
        _ if exact >= 1.0 || exact == 0.0 => short(exact, "s"),
        _ if exact >= 1e-3 => short(exact * 1e3, "ms"),
        _ if exact >= 1e-6 => short(exact * 1e6, "µs"),
        _ => short(exact * 1e9, "ns"),
    }
}

/// Writes a number to three significant digits, never with an exponent.
pub fn format_number(value: f64) -> String {
    format!("{value:.*}", decimals(value))
}

/// The decimal places that show three significant digits of `value`.
pub fn decimals(value: f64) -> usize {
    if value.is_normal() { (2.0 - value.abs().log10().floor()).max(0.0) as usize } else { 0 }
}

fn trim_zeros(number: &str) -> &str {
    if number.contains('.') { number.trim_end_matches('0').trim_end_matches('.') } else { number }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn every_spelling_of_a_size_is_binary() {
        for text in ["4k", "4K", "4KB", "4KiB", "4 kib", "4ki", "4096", "4096B", " 4096 "] {
            assert_eq!(parse_size(text).unwrap(), 4096, "{text}");
        }
        assert_eq!(parse_size("1.5k").unwrap(), 1536);
        assert_eq!(parse_size("100MiB").unwrap(), 104_857_600);
    }

    #[test]
    fn bad_sizes_name_the_cause() {
        for (text, cause) in [
            ("", "not a size"),
            ("-4k", "not a size"),
            ("4q", "not a size"),
            ("1,5k", "not a size"),
            ("1.2.3", "not a size"),
            ("0.3k", "whole number"),
            ("99999999p", "too large"),
        ] {
            let error = parse_size(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn durations() {
        for (text, ms) in [("500ms", 500), ("30", 30_000), ("0.25s", 250), ("2m", 120_000)] {
            assert_eq!(parse_duration(text).unwrap(), Duration::from_millis(ms));
        }
        assert!(parse_duration("3 weeks").is_err());
        for (ns, text) in [
            (0, "0 s"),
            (850, "850 ns"),
            (1_234, "1.23 µs"),
            (100_000_000, "100 ms"),
            (1_500_000_000, "1.5 s"),
            (125 * SECOND_NS, "2 min 5 s"),
            (7200 * SECOND_NS, "2 h"),
        ] {
            assert_eq!(format_duration(Duration::from_nanos(ns)), text);
        }
    }

    #[test]
    fn rounded_for_reading() {
        assert_eq!(format_size_roughly(100 * MIB + 7), "100 MiB");
        assert_eq!(format_size_roughly(0), "0 B");
        assert_eq!(format_number(0.012345), "0.0123");
        assert_eq!(format_number(1234.4), "1234");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn sizes_read_back(value in 0..u64::MAX, shift in 0..64u32) {
            let bytes = value << shift;
            prop_assert_eq!(parse_size(&format_size(bytes)).unwrap(), bytes);
        }

        #[test]
        fn any_text_gives_a_value_or_quotes_itself(text in "[0-9.]{0,50}\\PC{0,3}") {
            for error in [parse_size(&text).err(), parse_duration(&text).err()].iter().flatten() {
                let quoted = format!("{text:?}");
                prop_assert!(error.to_string().contains(&quoted));
            }
        }
    }
}
