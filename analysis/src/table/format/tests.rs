use super::*;
use crate::summary::Summary;
use crate::summary::tests::{inputs, run};
use crate::table::summary::table;

#[test]
fn a_name_stays_text_in_every_format() {
    let inputs = inputs(vec![run("[<b>&_%|\"\\--文\n", 1, 1.0)]);
    let table = table(&Summary::new(&inputs.sources).unwrap()).unwrap();
    for (text, expected) in [
        (Format::Markdown.render(&table).unwrap(), r#"| \[&lt;b&gt;&amp;\_%\|"\\--文  | 1.00 |"#),
        (html::render(&table).into_string(), "<td>[&lt;b&gt;&amp;_%|&quot;\\--文 </td>"),
        (
            Format::Latex.render(&table).unwrap(),
            r"{[}\textless{}b\textgreater{}\&\_\allowbreak{}\%\textbar{}\texttt{\char34}\textbackslash{}-",
        ),
    ] {
        assert!(text.contains(expected), "{text}");
    }
    assert!(latex::breakable("--文").starts_with(r"-{}-\ifdefined"));
}

#[test]
fn a_long_table_becomes_floats_that_each_carry_the_marks() {
    let runs = (1..=100).map(|jobs| pmbench_schema::Run { emulated: true, ..run("a", jobs, 1.0) });
    let inputs = inputs(runs.collect());
    let text =
        Format::Latex.render(&table(&Summary::new(&inputs.sources).unwrap()).unwrap()).unwrap();
    let count = |part| text.matches(part).count();
    assert_eq!([r"\toprule", "emulated", r"\label", "    a & "].map(count), [3, 3, 1, 100]);
}

#[test]
fn a_table_that_is_too_wide_for_a_page_is_split_and_each_part_names_and_marks_its_rows() {
    let column = |at: usize| Column {
        names_rows: at < 2,
        ..Column::words(&format!("heading{at}"), ["a cell of some width".to_owned()])
    };
    let notes = Column::words(crate::table::NOTES, ["emulated".to_owned()]);
    let columns = (0..10).map(column).chain([notes]).collect();
    let table = Table::new("wide", String::new(), Vec::new(), Default::default(), vec![columns]);
    let text = Format::Latex.render(&table).unwrap();
    let count = |part| text.matches(part).count();
    assert_eq!(
        [r"\toprule", "heading0 & heading1", "heading2", "heading9", "emulated"].map(count),
        [3, 3, 1, 1, 3]
    );
}
