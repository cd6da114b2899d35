//! The code blocks of a Markdown page.

pub(crate) struct Block<'a> {
    /// What follows the opening fence, such as `rust,no_run`.
    pub(crate) info: &'a str,
    /// Each line with its number in the page.
    pub(crate) lines: Vec<(usize, &'a str)>,
}

impl Block<'_> {
    /// rustdoc takes a block that names no language for Rust too.
    pub(crate) fn is_rust(&self) -> bool {
        let first = self.info.split(',').next().unwrap_or_default();
        ["", "rust", "no_run", "ignore", "should_panic", "compile_fail"].contains(&first)
    }

    pub(crate) fn text(&self) -> String {
        self.lines.iter().flat_map(|(_, line)| [line, "\n"]).collect()
    }
}

pub(crate) fn blocks(page: &str) -> Vec<Block<'_>> {
    let (mut lines, mut blocks) = ((1..).zip(page.lines()), Vec::new());
    while let Some(info) = lines.find_map(|(_, line)| fence(line)) {
        let lines = lines.by_ref().take_while(|(_, line)| fence(line).is_none()).collect();
        blocks.push(Block { info, lines });
    }
    blocks
}

/// The numbers of the lines that rustdoc would hide, and that a reader of the page sees.
pub(crate) fn hidden_lines(page: &str) -> Vec<usize> {
    let code = blocks(page).into_iter().filter(Block::is_rust).flat_map(|block| block.lines);
    let hidden = code.filter(|(_, line)| line.split_whitespace().next() == Some("#"));
    hidden.map(|(number, _)| number).collect()
}

fn fence(line: &str) -> Option<&str> {
    line.trim().strip_prefix("```")
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_rust_blocks_have_hidden_lines() {
        let page = "# Title\n```sh\n# note\n```\n```rust,no_run\n# use a;\n#[b]\n  #\n```\n\
                    # Heading\n```\n# c\n```";
        assert_eq!(super::hidden_lines(page), [6, 8, 12]);
    }
}
