//! How two states differ.

/// Unified, with a heading for each side.
pub fn diff((old_name, old): (&str, &str), (new_name, new): (&str, &str)) -> String {
    similar::TextDiff::from_lines(old, new)
        .unified_diff()
        .context_radius(1)
        .header(old_name, new_name)
        .to_string()
}
