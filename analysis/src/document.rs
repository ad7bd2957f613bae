//! `report.tex`: the findings, and every figure and table with its caption, to compile or to copy from.

use crate::figure::Figure;
use crate::options::ONE_COLUMN;
use crate::output::Texts;
use crate::table::format::latex::breakable;

const PREAMBLE: &str = r"% pmbench writes this file anew with each report; copy what you want to change.
\documentclass[twocolumn]{article}
\usepackage[textwidth=7.05in,textheight=9.6in,columnsep=0.33in,centering]{geometry}
\usepackage{booktabs,graphicx}
\renewcommand{\dbltopfraction}{0.95}
\renewcommand{\textfraction}{0}
\setlength{\belowcaptionskip}{4pt}
\emergencystretch=3em
\begin{document}";

pub(crate) fn render(name: &str, figures: &[Figure], texts: &Texts) -> String {
    let mut parts = vec![PREAMBLE.into(), format!("\\section*{{{}}}", breakable(name))];
    parts.extend(texts.tables.first().map(|table| breakable(&table.caption.join(" "))));
    parts.extend(texts.verdicts.iter().map(|sentences| breakable(&sentences.join(" "))));
    parts.extend(texts.findings.iter().map(|finding| breakable(&finding.text)));
    for some in figures.chunks(8) {
        parts.extend(some.iter().map(float));
        // LaTeX holds only so many floats back.
        parts.push("\\clearpage".into());
    }
    parts.extend(texts.tables.iter().map(|table| format!("\\input{{tables/{}}}", table.name)));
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
