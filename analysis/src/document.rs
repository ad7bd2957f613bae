//! `report.tex`: every figure and table with its caption, to compile or to copy from.

use crate::figure::Figure;
use crate::options::ONE_COLUMN;
use crate::table::Table;
use crate::table::format::latex::breakable;

const PREAMBLE: &str = r"% pmbench writes this file anew with each report; copy what you want to change.
\documentclass[twocolumn]{article}
\usepackage[textwidth=7.05in,textheight=9.6in,columnsep=0.33in,centering]{geometry}
\usepackage{booktabs,graphicx}
\renewcommand{\dbltopfraction}{0.95}
\renewcommand{\textfraction}{0}
\emergencystretch=3em
\begin{document}";

pub(crate) fn render(name: &str, figures: &[Figure], tables: &[Table]) -> String {
    let mut parts = vec![PREAMBLE.into(), format!("\\section*{{{}}}", breakable(name))];
    for some in figures.chunks(8) {
        parts.extend(some.iter().map(float));
        // LaTeX holds only so many floats back.
        parts.push("\\clearpage".into());
    }
    parts.extend(tables.iter().map(|table| format!("\\input{{tables/{}}}", table.name)));
    parts.push("\\end{document}\n".into());
    parts.join("\n\n")
}

/// It is not scaled, so its type keeps its size.
fn float(figure: &Figure) -> String {
    let (name, environment) =
        (&figure.name, if figure.options.width > ONE_COLUMN + 2.0 { "figure*" } else { "figure" });
    let title =
        (!figure.title.is_empty()).then(|| format!("{}.", figure.title.trim_end_matches('.')));
    let sentences = title
        .into_iter()
        .chain(figure.caption.iter().filter(|_| !figure.options.has_caption).cloned());
    let caption = breakable(&Vec::from_iter(sentences).join(" "));
    format!(
        "\\begin{{{environment}}}\n  \\centering\n  \\includegraphics{{figures/{name}.pdf}}\n  \
         \\caption{{{caption}}}\n  \\label{{fig:{name}}}\n\\end{{{environment}}}"
    )
}
