//! The worked examples of chapter 8 of Werling's thesis. Those of its
//! heuristics, Figures 8.9 and 8.12, are with the tester.

use super::*;

const BLUE: u64 = 0;
const GREEN: u64 = 128;
const YELLOW: u64 = 192;

/// Figure 8.6: the cached stores 1 to 5, and the non-temporal ones n, g and y.
fn figure_8_6() -> [Event<'static>; 9] {
    [
        nt(YELLOW, b"y"),
        nt(GREEN, b"g"),
        store(BLUE, b"1"),
        store(64, b"2"),
        store(GREEN + 1, b"3"),
        store(65, b"4"),
        nt(66, b"n"),
        store(BLUE + 1, b"5"),
        SFENCE,
    ]
}

fn images(model: Model, search: &Search) -> BTreeSet<String> {
    texts(&points(model, &figure_8_6())[0], search)
}

#[test]
fn table_8_4_suvi_makes_each_prefix_without_and_with_non_temporal_stores() {
    let without = ["", "1", "12", "12g3", "124g3", "1524g3"];
    let with = ["gy", "1gy", "12gy", "12g3y", "124ng3y", "1524ng3y"];
    // Every image is such a prefix, less some lines.
    let lines = ["15", "24n", "g3", "y"];
    let subsets = without.iter().chain(&with).flat_map(|prefix| {
        (0..16).map(move |subset| {
            let is_kept =
                |c: &char| (0..4).any(|at| subset >> at & 1 == 1 && lines[at].contains(*c));
            String::from_iter(prefix.chars().filter(is_kept))
        })
    });
    assert_eq!(images(Model::Suvi, &whole_runs()), subsets.collect());
}

#[test]
fn table_8_5_the_blue_and_the_green_line() {
    let read = LineSet::from_iter([BLUE, GREEN]);
    let (table, one_line) = (["g", "1", "1g", "1g3", "15g3"], ["g3", "15"]);
    let expected = table.into_iter().chain(one_line).chain(["", "1524ng3y"]).map(String::from);
    assert_eq!(
        images(Model::Suvi, &Search { read: Some(&read), ..whole_runs() }),
        expected.collect()
    );
}

#[test]
fn table_8_7_eadr_takes_subsets_of_non_temporal_stores_only() {
    let excerpt = ["", "y", "g", "gy", "1", "1y", "1g", "1gy"];
    let rest = ["12", "12y", "12g", "12gy", "12g3", "12g3y"];
    let last = ["124g3", "124ng3", "124g3y", "124ng3y", "1524g3", "1524ng3", "1524g3y", "1524ng3y"];
    let expected = excerpt.into_iter().chain(rest).chain(last).map(String::from);
    assert_eq!(images(Model::Eadr, &whole_runs()), expected.collect());
}

#[test]
fn table_8_8_partial_non_temporal_stores_interleave_between_lines() {
    let events = [nt(0, b"1"), nt(8, b"2"), nt(16, b"3"), nt(64, b"a"), nt(72, b"b")];
    for &model in Model::ALL {
        let table = set(["1a", "12a", "123a", "1ab", "12ab", "123ab"]);
        let one_line = set(["", "1", "12", "123", "a", "ab"]);
        assert_eq!(all_texts(model, &events, &exhaustive()), &table | &one_line);
        assert_eq!(all_texts(model, &events, &whole_runs()), set(["", "123", "ab", "123ab"]));
    }
}
