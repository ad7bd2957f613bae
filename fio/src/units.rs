//! Numbers as fio reads them, which is not as pmbench's configs do. `None` is
//! for what only fio can read: percentages, ranges, lists and expressions.

use std::time::Duration;

/// `k` and `KB` are `kb_base`, and `KiB` is the other one of 1000 and 1024.
pub fn size(text: &str, kb_base: u64) -> Option<u64> {
    let (number, unit) = split(text)?;
    let Some(power) = unit.chars().next().and_then(|prefix| "kmgtp".find(prefix)) else {
        return ["", "b"].contains(&unit.as_str()).then_some(number);
    };
    let base: u64 = match &unit[1..] {
        "" | "b" | "i" => kb_base,
        "ib" => 1000 + 1024 - kb_base,
        _ => return None,
    };
    number.checked_mul(base.pow(power as u32 + 1))
}

pub fn time(text: &str) -> Option<Duration> {
    let (number, unit) = split(text)?;
    let microseconds = match unit.as_str() {
        "us" | "usec" => 1,
        "ms" | "msec" => 1_000,
        "" | "s" | "sec" => 1_000_000,
        "m" => 60_000_000,
        "h" => 3_600_000_000,
        "d" => 86_400_000_000,
        _ => return None,
    };
    number.checked_mul(microseconds).map(Duration::from_micros)
}

/// fio reads `1.5k` as 1, without a word.
pub(crate) fn has_fraction(text: &str) -> bool {
    text.split_once('.').is_some_and(|(whole, _)| whole.bytes().all(|byte| byte.is_ascii_digit()))
}

fn split(text: &str) -> Option<(u64, String)> {
    let text = text.to_ascii_lowercase();
    let (radix, text) = text.strip_prefix("0x").map_or((10, &*text), |hex| (16, hex));
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_digit(radix)).unwrap_or(text.len()));
    Some((u64::from_str_radix(digits, radix).ok()?, unit.into()))
}

/// Whole numbers with `+`, `-`, `*` and `/`.
pub(crate) fn calculate(text: &str) -> Option<u64> {
    if text.len() > 200 {
        return None;
    }
    let Some(at) = text.rfind(['+', '-']).or_else(|| text.rfind(['*', '/'])) else {
        return text.trim().parse().ok();
    };
    let (left, right) = (calculate(&text[..at])?, calculate(&text[at + 1..])?);
    match text.as_bytes()[at] {
        b'+' => left.checked_add(right),
        b'-' => left.checked_sub(right),
        b'*' => left.checked_mul(right),
        _ => left.checked_div(right),
    }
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
            prop_assert!(found.is_none_or(|bytes| bytes % number == 0 && unit.is_ascii() && !unit.contains('%')));
        }
    }
}
