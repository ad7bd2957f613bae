//! Numbers as fio reads them, which is not as pmbench's configs do: whatever follows a number and
//! its unit is passed over. `None` is for what only fio can read: percentages, ranges, lists and
//! expressions with units.

use std::time::Duration;

/// fio looks for a further value behind each of these.
const SEPARATORS: [char; 3] = [',', ':', '-'];

/// `k` and `KB` are `kb_base`, and `KiB` is the other one of 1000 and 1024.
pub fn size(text: &str, kb_base: u64) -> Option<u64> {
    let (number, rest) = split(text)?;
    let counts_zones = rest.ends_with('z');
    if rest.contains(SEPARATORS) || rest.starts_with(['%', '.']) || counts_zones {
        return None;
    }
    let Some(power) = rest.chars().next().and_then(|prefix| "kmgtp".find(prefix)) else {
        return Some(number);
    };
    let base = if rest[1..].starts_with("ib") { 1000 + 1024 - kb_base } else { kb_base };
    number.checked_mul(base.pow(power as u32 + 1))
}

/// For an option that takes one number, so that fio keeps only the first of several.
pub(crate) fn count(text: &str) -> Option<u64> {
    if text.starts_with('(') {
        return calculate(text);
    }
    size(text.split(SEPARATORS).next()?, 1024)
}

/// `None` also for a unit that fio does not know, such as `min`, and takes for microseconds.
pub fn time(text: &str) -> Option<Duration> {
    if text.starts_with('(') {
        return calculate(text).map(Duration::from_secs);
    }
    let (number, rest) = split(text.split(',').next()?)?;
    let microseconds = match rest.as_str() {
        unit if unit.starts_with("us") => 1,
        unit if unit.starts_with("ms") => 1_000,
        "s" => 1_000_000,
        "m" => 60_000_000,
        "h" => 3_600_000_000,
        "d" => 86_400_000_000,
        rest if rest.starts_with(|c: char| c.is_ascii_alphabetic() || ".:-".contains(c)) => {
            return None;
        }
        _ => 1_000_000,
    };
    number.checked_mul(microseconds).map(Duration::from_micros)
}

/// An option without a number is on.
pub(crate) fn flag(text: &str) -> bool {
    split(text).is_none_or(|(number, _)| number != 0)
}

/// fio reads `1.5k` as 1, without a word.
pub(crate) fn has_fraction(text: &str) -> bool {
    text.split_once('.').is_some_and(|(whole, _)| whole.bytes().all(|byte| byte.is_ascii_digit()))
}

/// The number at the start, and the text in which fio looks for a unit, in lower case.
fn split(text: &str) -> Option<(u64, String)> {
    let text = text.strip_prefix('+').unwrap_or(text).to_ascii_lowercase();
    let radix = if text.contains("0x") { 16 } else { 10 };
    let digits = text.strip_prefix("0x").unwrap_or(&text);
    let digits = digits.split(|c: char| !c.is_digit(radix)).next()?;
    // Behind `0x` this finds no unit, and neither does fio.
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit());
    Some((u64::from_str_radix(digits, radix).ok()?, rest.into()))
}

/// Whole numbers with `+`, `-`, `*`, `/` and parentheses.
pub(crate) fn calculate(text: &str) -> Option<u64> {
    if text.len() > 200 {
        return None;
    }
    let text = text.trim();
    let Some(at) = last_operator(text, "+-").or_else(|| last_operator(text, "*/")) else {
        return match text.strip_prefix('(') {
            Some(inner) => calculate(inner.strip_suffix(')')?),
            None => text.parse().ok(),
        };
    };
    let (left, right) = (calculate(&text[..at])?, calculate(&text[at + 1..])?);
    match text.as_bytes()[at] {
        b'+' => left.checked_add(right),
        b'-' => left.checked_sub(right),
        b'*' => left.checked_mul(right),
        _ => left.checked_div(right),
    }
}

/// The last of `operators` that is outside all parentheses.
fn last_operator(text: &str, operators: &str) -> Option<usize> {
    let mut depth = 0;
    for (at, character) in text.char_indices().rev() {
        match character {
            ')' => depth += 1,
            '(' => depth -= 1,
            _ if depth == 0 && operators.contains(character) => return Some(at),
            _ => {}
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn kib_is_a_thousand_as_in_fio() {
        for (text, binary, decimal) in [
            ("4k", 4096, 4000),
            ("4KB", 4096, 4000),
            ("4ki", 4096, 4000),
            ("4KiB", 4000, 4096),
            ("0x10", 16, 16),
            ("0x10k", 16, 16),
            ("4kbytes // a page", 4096, 4000),
            ("4 k", 4, 4),
        ] {
            assert_eq!(
                [size(text, 1024), size(text, 1000)],
                [Some(binary), Some(decimal)],
                "{text}"
            );
        }
        assert!(
            ["50%", "4k,8k", "(4*2)", "1.5k", "", "99999999p"]
                .iter()
                .all(|text| size(text, 1024).is_none())
        );
        assert_eq!(
            [time("2m"), time("2ms")],
            [Some(Duration::from_secs(120)), Some(Duration::from_millis(2))]
        );
    }

    #[test]
    fn text_behind_a_number_is_passed_over_unless_it_spoils_the_unit() {
        for text in ["2 // one for each core", "2,4", "(1+3)/2", "(2*(4-3))", "+2"] {
            assert_eq!(count(text), Some(2), "{text}");
        }
        for text in ["90 // half-way", "90s", "90000msec", "(30*3)"] {
            assert_eq!(time(text), Some(Duration::from_secs(90)), "{text}");
        }
        for text in ["2min", "30sec", "30s // why", "1.5", "0-5"] {
            assert_eq!(time(text), None, "{text}");
        }
        assert_eq!(["", "1 // on", "0 // off", "00"].map(flag), [true, true, false, false]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn arithmetic_keeps_its_precedence(a in 0..9999u64, b in 0..9999u64, c in 0..99u64, d in 0..9999u64) {
            let expected = (b * 7).checked_div(c).and_then(|quotient| (a + quotient).checked_sub(d));
            prop_assert_eq!(calculate(&format!("{a} + {b}*7/{c}-{d}")), expected);
        }

        #[test]
        fn a_size_is_a_multiple_of_its_digits_or_nothing(number in 1..u64::MAX >> 20, unit in "[kKmMpibBü%]{0,3}") {
            let found = size(&format!("{number}{unit}"), 1024);
            prop_assert!(found.is_none_or(|bytes| bytes % number == 0 && !unit.starts_with('%')));
        }
    }
}
