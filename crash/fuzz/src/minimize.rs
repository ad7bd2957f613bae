//! Shortens an input for as long as it still shows its finding.

use anyhow::Result;

/// Leaves out ever smaller runs of lines or, of an input that is no text, of bytes. `shows` gives
/// `None` to stop. The result says whether no single line or byte can go.
pub(crate) fn minimize(
    input: &[u8],
    mut shows: impl FnMut(&[u8]) -> Result<Option<bool>>,
) -> Result<(Vec<u8>, bool)> {
    let is_text = input.contains(&b'\n') && !input.contains(&0);
    let mut parts = Vec::from_iter(input.split_inclusive(|&byte| byte == b'\n' || !is_text));
    let mut size = parts.len();
    while size > 0 {
        // From the end, since what follows a fault is the likeliest to be needless.
        let (mut end, before) = (parts.len(), parts.len());
        while end > 0 {
            let start = end.saturating_sub(size);
            let rest = [&parts[..start], &parts[end..]].concat();
            match shows(&rest.concat())? {
                None => return Ok((parts.concat(), false)),
                Some(true) => parts = rest,
                Some(false) => {}
            }
            end = start;
        }
        size = if size == 1 {
            usize::from(parts.len() < before)
        } else {
            size.div_ceil(2).min(parts.len())
        };
    }
    Ok((parts.concat(), true))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_needed_stays() {
        let input = String::from_iter((0..200).map(|key| format!("i {key}\n")));
        let mut runs = 0;
        let shows = |text: &[u8]| {
            runs += 1;
            Ok(Some(
                ["i 7\n", "i 150\n"]
                    .iter()
                    .all(|line| String::from_utf8_lossy(text).contains(line)),
            ))
        };
        assert_eq!(minimize(input.as_bytes(), shows).unwrap(), (b"i 7\ni 150\n".into(), true));
        assert!(runs < 40, "{runs}");
        assert_eq!(
            minimize(&[0, 1, 2, 3, 10], |bytes| Ok(Some(bytes.contains(&2)))).unwrap(),
            (vec![2], true)
        );
        assert_eq!(minimize(b"a\nb\n", |_| Ok(None)).unwrap(), (b"a\nb\n".into(), false));
    }
}
