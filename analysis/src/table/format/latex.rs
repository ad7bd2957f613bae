//! Floats that need no package but booktabs.

use std::ops::Range;

use crate::table::{Column, Table, height};
use crate::words::printable;

/// What fits a page.
const LINES_PER_FLOAT: usize = 48;
/// In characters: what fits one column, and both at each size of type.
const ONE_COLUMN: usize = 46;
const SIZES: [(usize, &str); 2] = [(104, "small"), (114, "footnotesize")];
/// Longer text is wrapped, so that a note or a name cannot push a table off the page.
const MAX_CELL: usize = 24;

pub(super) fn render(table: &Table) -> String {
    let mut floats = Vec::new();
    for block in &table.blocks {
        let measured = Vec::from_iter(block.iter().map(|column| (column, length(column))));
        for rows in pages(block) {
            // LaTeX holds only so many floats back.
            let flush = if floats.len() % 8 == 7 { "\\clearpage\n" } else { "" };
            floats.push(format!("{flush}{}", float(table, &measured, rows, floats.is_empty())));
        }
    }
    floats.join("\n\n")
}

fn pages(block: &[Column]) -> Vec<Range<usize>> {
    let (mut pages, mut start, mut used) = (Vec::new(), 0, 0);
    for row in 0..height(block) {
        // Ragged lines are about two thirds full.
        let lines = |column: &Column| match column.cells[row].text.chars().count() {
            length if length > MAX_CELL => length.div_ceil(MAX_CELL * 2 / 3),
            _ => 1,
        };
        let lines = block.iter().map(lines).max().unwrap_or(1);
        if used + lines > LINES_PER_FLOAT && row > start {
            pages.push(start..row);
            (start, used) = (row, 0);
        }
        used += lines;
    }
    pages.push(start..height(block));
    pages
}

/// Each column comes with its [`length`].
fn float(table: &Table, block: &[(&Column, usize)], rows: Range<usize>, is_first: bool) -> String {
    let width: usize = block.iter().map(|&(_, length)| length.min(MAX_CELL) + 2).sum();
    let environment = if width > ONE_COLUMN { "table*" } else { "table" };
    let size = SIZES.iter().find(|(fits, _)| width <= *fits).map_or("scriptsize", |(_, size)| size);
    let kind = |&(column, length): &(&Column, usize)| match length {
        long if long > MAX_CELL => format!("p{{{}em}}", MAX_CELL / 2),
        _ => if column.is_numeric { "r" } else { "l" }.into(),
    };
    let line = |cell: &dyn Fn(&Column) -> String| {
        let text = |&(column, length): &(&Column, usize)| {
            if length <= MAX_CELL {
                return escape(&cell(column));
            }
            // Unlike \raggedright, this leaves the meaning of \\ alone.
            let ragged = if column.is_numeric { "parfillskip=0pt\\leftskip" } else { "rightskip" };
            format!("\\{ragged}=0pt plus 1fil\\relax {}", breakable(&cell(column)))
        };
        format!("    {} \\\\", Vec::from_iter(block.iter().map(text)).join(" & "))
    };
    // Each part has the whole caption, since the marks must go with the numbers.
    let title = format!("{}{}.", table.title, if is_first { "" } else { " (continued)" });
    let mut lines = vec![
        format!("\\begin{{{environment}}}"),
        format!("  \\centering\\{size}\\setlength{{\\tabcolsep}}{{4pt}}"),
        format!("  \\caption{{{}}}", breakable(&format!("{title} {}", table.caption.join(" ")))),
    ];
    lines.extend(is_first.then(|| format!("  \\label{{tab:{}}}", table.name)));
    lines.push(format!("  \\begin{{tabular}}{{{}}}", String::from_iter(block.iter().map(kind))));
    lines.extend(["    \\toprule".into(), line(&|column| column.heading.clone())]);
    lines.extend(
        block
            .iter()
            .any(|(column, _)| !column.unit.is_empty())
            .then(|| line(&|column| column.unit.clone())),
    );
    lines.push("    \\midrule".into());
    lines.extend(rows.map(|row| line(&|column| column.cells[row].with_margin())));
    lines.extend([
        "    \\bottomrule".into(),
        "  \\end{tabular}".into(),
        format!("\\end{{{environment}}}"),
    ]);
    lines.join("\n")
}

fn length(column: &Column) -> usize {
    let cells = column.cells.iter().map(|cell| cell.with_margin().chars().count());
    cells.chain([&column.heading, &column.unit].map(|text| text.chars().count())).max().unwrap_or(0)
}

/// Escaped, and with places to break a very long word.
pub(crate) fn breakable(text: &str) -> String {
    let word = |word: &str| match word.chars().collect::<Vec<_>>() {
        letters if letters.len() <= MAX_CELL => escape(word),
        letters => Vec::from_iter(letters.chunks(8).map(|part| escape(&String::from_iter(part))))
            .join("\\allowbreak{}"),
    };
    Vec::from_iter(text.split(' ').map(word)).join(" ")
}

fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in printable(text).chars() {
        let command = match c {
            '&' | '%' | '#' | '_' | '{' | '}' => &format!("\\{c}"),
            // At the start of a row, these would be arguments of the \\ before.
            '[' | ']' | '*' | '(' if escaped.is_empty() => &format!("{{{c}}}"),
            // TeX would join these to the character before.
            '-' | '\'' | ',' if escaped.ends_with(c) => &format!("{{}}{c}"),
            '\\' => "\\textbackslash{}",
            '~' => "\\textasciitilde{}",
            '^' => "\\textasciicircum{}",
            '`' => "\\`{}",
            '<' => "\\textless{}",
            '>' => "\\textgreater{}",
            '|' => "\\textbar{}",
            '"' => "\\texttt{\\char34}",
            // In text, this one comes from a bitmap font, which publishers refuse.
            '$' => "$\\$$",
            '±' => "$\\pm$",
            'µ' | 'μ' => "$\\mu$",
            '×' => "$\\times$",
            '–' => "\\textendash{}",
            '—' => "\\textemdash{}",
            _ if c.is_ascii() || (('À'..='ÿ').contains(&c) && !"ÐðÞþ÷".contains(c)) => {
                &c.to_string()
            }
            // pdflatex stops at a character that its fonts lack; XeTeX and LuaTeX do not.
            _ => &format!("\\ifdefined\\Umathcode {c}\\else{{[U+{:04X}]}}\\fi{{}}", c as u32),
        };
        escaped.push_str(command);
    }
    escaped
}
