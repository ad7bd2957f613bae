//! A Markdown page of the manual, cut into prose and fenced blocks.

use std::fs;

use pmbench_testing::ROOT;

pub(crate) struct Block {
    /// The word after the opening fence, such as `console`.
    pub(crate) language: String,
    /// The paragraph before the block, as one line.
    pub(crate) introduction: String,
    pub(crate) text: String,
}

pub(crate) struct Page {
    pub(crate) prose: Vec<String>,
    pub(crate) blocks: Vec<Block>,
}

impl Page {
    /// `path` starts at the top of the checkout.
    pub(crate) fn read(path: &str) -> Self {
        let text = fs::read_to_string(format!("{ROOT}/{path}")).expect(path);
        let mut page = Self { prose: Vec::new(), blocks: Vec::new() };
        let mut lines = text.lines();
        let mut paragraph: Vec<&str> = Vec::new();
        let mut has_paragraph_ended = false;
        while let Some(line) = lines.next() {
            if line.is_empty() {
                has_paragraph_ended = true;
                continue;
            }
            let Some(language) = line.strip_prefix("```") else {
                if std::mem::take(&mut has_paragraph_ended) {
                    paragraph.clear();
                }
                paragraph.push(line);
                page.prose.push(line.to_owned());
                continue;
            };
            let body = lines.by_ref().take_while(|line| *line != "```");
            page.blocks.push(Block {
                language: language.into(),
                introduction: std::mem::take(&mut paragraph).join(" "),
                text: body.flat_map(|line| [line, "\n"]).collect(),
            });
        }
        page
    }
}
