//! Names of functions that fit a legend. The CSV file has them whole.

/// The name of a C++ template can fill several lines.
const MAX_CHARS: usize = 40;

/// One for each of `names`. No two are the same, since a figure tells its parts by their names.
pub(super) fn short_names(names: &[&str]) -> Vec<String> {
    let mut shortened = Vec::new();
    for (place, name) in names.iter().enumerate() {
        let mut short = shorten(name);
        if names.iter().filter(|other| shorten(other) == short).count() > 1 {
            short += &format!(" ({})", place + 1);
        }
        shortened.push(short);
    }
    shortened
}

/// The end of a path says more than its start, so modules and namespaces go first.
fn shorten(name: &str) -> String {
    let fits = |text: &str| text.chars().count() <= MAX_CHARS;
    let candidates = [name.to_string(), with_path_ends(name, 2), with_path_ends(name, 1)];
    if let Some(fitting) = candidates.iter().find(|candidate| fits(candidate)) {
        return fitting.clone();
    }
    let [.., shortest] = candidates;
    shortest.chars().take(MAX_CHARS - 1).chain(['…']).collect()
}

/// `name` with only the last `kept` segments of each path, such as `a::b::c`, that it has.
fn with_path_ends(name: &str, kept: usize) -> String {
    let is_in_path = |character: char| character.is_alphanumeric() || "_:".contains(character);
    let mut shortened = String::new();
    for piece in name.split_inclusive(|character| !is_in_path(character)) {
        let segments = Vec::from_iter(piece.split("::"));
        // As in `<T as Drop>::drop`, where the path goes on from what came before.
        if piece.starts_with("::") {
            shortened += piece;
        } else {
            shortened += &segments[segments.len().saturating_sub(kept)..].join("::");
        }
    }
    shortened
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_name_loses_its_modules_before_its_end() {
        let names = [
            "rocksdb::DBImpl::WriteImpl",
            "<pmbench_mitigation::optane::Stall as core::ops::drop::Drop>::drop",
            "std::sys::backtrace::__rust_begin_short_backtrace",
            "a_function_of_the_kernel_whose_name_goes_on_and_on",
        ];
        let expected = [
            "rocksdb::DBImpl::WriteImpl",
            "<optane::Stall as drop::Drop>::drop",
            "backtrace::__rust_begin_short_backtrace",
            "a_function_of_the_kernel_whose_name_goe…",
        ];
        assert_eq!(short_names(&names), expected);
    }

    #[test]
    fn names_that_differ_only_in_what_is_cut_stay_apart() {
        let names = [
            "the_first_of_two_long_namespaces::Table::insert",
            "memcpy",
            "the_second_of_two_long_namespaces::Table::insert",
        ];
        assert_eq!(short_names(&names), ["Table::insert (1)", "memcpy", "Table::insert (3)"]);
    }
}
