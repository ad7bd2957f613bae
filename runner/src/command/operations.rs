//! How many operations a command has done.

use anyhow::{Context, Result, anyhow, ensure};
use regex_lite::{Match, Regex, RegexBuilder};

use super::output::{MAX_KEPT_BYTES, Printed};
use crate::config::Operations;

/// Reads `operations_from`. `^` and `$` match at each line.
pub(crate) fn operations_pattern(text: &str) -> Result<Regex> {
    let pattern = RegexBuilder::new(text).multi_line(true).crlf(true).build();
    let pattern = pattern.map_err(|error| anyhow!("it is no regular expression: {error}"))?;
    ensure!(
        pattern.captures_len() > 1,
        r"it has no group; put the number in parentheses, as in '(\d+) operations'"
    );
    Ok(pattern)
}

/// Returns a note for the run too, which may be empty.
pub(super) fn count(wanted: &Operations, printed: &Printed) -> Result<(u64, String)> {
    let pattern = match wanted {
        Operations::Given(count) => return Ok((*count, String::new())),
        Operations::From(text) => operations_pattern(text)?,
    };
    ensure!(
        !printed.is_cut,
        "the command printed over {} MiB, which is the limit for `operations_from`; \
         filter its output",
        MAX_KEPT_BYTES >> 20
    );
    let output = String::from_utf8_lossy(&printed.kept);
    let (mut sum, mut matches) = (0u64, 0);
    for captures in pattern.captures_iter(&output) {
        // With alternatives, each has a group of its own.
        let Some(found) = captures.iter().skip(1).flatten().next() else { continue };
        ensure!(
            !cuts_a_number(&output, &found),
            "`operations_from` matches only {:?} of a longer number in {:?}; widen its group, \
             as in ([\\d,]+)",
            found.as_str(),
            line_around(&output, found.start())
        );
        let count = whole_number(found.as_str()).with_context(|| {
            format!("`operations_from` matches {:?}, which is no whole number", found.as_str())
        })?;
        sum = sum.checked_add(count).context("`operations_from` matches too large a number")?;
        matches += 1;
    }
    ensure!(
        matches > 0,
        "`operations_from` matches nothing that the command printed; {}",
        printed.ending()
    );
    ensure!(
        sum > 0,
        "`operations_from` finds that the command did 0 operations; {}",
        printed.ending()
    );
    let note = format!("the operations are the sum of {matches} matches in the output");
    Ok((sum, if matches > 1 { note } else { String::new() }))
}

/// `(\d+) operations` finds 234 in `1,234 operations`, and 5 in `2.5 operations`. The word
/// around the match tells these from a cell of a CSV line, such as `7,1234,5`.
fn cuts_a_number(output: &str, found: &Match) -> bool {
    let is_part = |c: char| c.is_ascii_digit() || c == ',' || c == '.';
    let start = output[..found.start()].trim_end_matches(is_part).len();
    let end = output.len() - output[found.end()..].trim_start_matches(is_part).len();
    let word = output[start..end].trim_matches([',', '.']);
    let is_number = whole_number(word).is_some() || word.parse::<f64>().is_ok();
    is_number && word != found.as_str() && whole_number(word) != whole_number(found.as_str())
}

/// It may have commas between its thousands, or only zeroes after its point.
fn whole_number(text: &str) -> Option<u64> {
    let (whole, fraction) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
    let mut groups = whole.split(',');
    let is_grouped = groups.next()?.len() <= 3 && groups.all(|group| group.len() == 3);
    // In some languages, 1.000 is a thousand.
    let is_plainly_whole = fraction.bytes().all(|digit| digit == b'0') && fraction.len() != 3;
    if !is_plainly_whole || (whole.contains(',') && !is_grouped) {
        return None;
    }
    whole.replace(',', "").parse().ok()
}

fn line_around(output: &str, at: usize) -> String {
    let start = output[..at].rfind(['\n', '\r']).map_or(0, |end_of_earlier| end_of_earlier + 1);
    output[start..].lines().next().unwrap_or_default().chars().take(200).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counted(pattern: &str, output: &str) -> Result<u64, String> {
        let printed = Printed { kept: output.into(), ..Printed::default() };
        let counted = count(&Operations::From(pattern.into()), &printed);
        counted.map(|(count, _)| count).map_err(|error| error.to_string())
    }

    #[test]
    fn all_matches_add_up_whichever_group_has_them() {
        assert_eq!(counted(r"(\d+) ops|^rows: (\d+)$", "5 ops\nrows: 7\r\nno rows: 9"), Ok(12));
        assert_eq!(counted(r"([\d,]+) ops", "did 1,234,567 ops"), Ok(1_234_567));
        assert_eq!(counted(r"total (\d+)", "total 500.00, in all"), Ok(500));
        assert_eq!(counted(r"(?m)^7,(\d+),", "7,1234,5"), Ok(1234));
    }

    #[test]
    fn a_piece_of_a_number_is_never_taken_for_the_count() {
        for (pattern, output, complaint) in [
            (r"(\d+) ops", "1,234 ops", "longer number"),
            (r"(\d+) ops", "2.5 ops", "longer number"),
            (r"ops: (\d+)", "ops: 1,234", "longer number"),
            (r".*(\d+) ops", "did 1234 ops", "longer number"),
            (r"([\d.]+) ops", "1.000 ops", "no whole number"),
            (r"(\w+) ops", "many ops", "no whole number"),
            (r"(\d+) ops", "0 ops", "0 operations"),
            (r"(\d+) ops", "out of memory", "printed; its output ends: out of"),
        ] {
            let error = counted(pattern, output).unwrap_err();
            assert!(error.contains(complaint), "{output}: {error}");
        }
    }
}
