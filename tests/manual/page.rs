//! A Markdown page of the manual, cut into prose and fenced blocks.

use std::fs;

use pmbench_testing::ROOT;

pub(crate) struct Block {
    /// The word after the opening fence, such as `console`.
    pub(crate) language: String,
    /// The last line of prose before the block.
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
        while let Some(line) = lines.next() {
            let Some(language) = line.strip_prefix("```") else {
                page.prose.extend((!line.is_empty()).then(|| line.to_owned()));
                continue;
            };
            let body = lines.by_ref().take_while(|line| *line != "```");
            page.blocks.push(Block {
                language: language.into(),
                introduction: page.prose.last().cloned().unwrap_or_default(),
                text: body.flat_map(|line| [line, "\n"]).collect(),
            });
        }
        page
    }
}
