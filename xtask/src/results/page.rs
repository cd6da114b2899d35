//! Writes and reads the tables of the benchmarks page.

use anyhow::{Context, Result};

/// A row that compares, as a multiple of its baseline's speed.
#[derive(Debug, PartialEq)]
pub(super) struct Ratio {
    pub(super) work: String,
    pub(super) against: String,
    pub(super) speed: f64,
}

/// `page` with `text` between the markers of `section`.
pub(super) fn replace(page: &str, section: &str, text: &str) -> Result<String> {
    let (open, close) = (format!("<!-- {section} -->"), format!("<!-- /{section} -->"));
    let parts =
        page.split_once(&open).and_then(|(head, rest)| Some((head, rest.split_once(&close)?.1)));
    let (head, tail) = parts.with_context(|| format!("the page lacks {open} and then {close}"))?;
    Ok(format!("{head}{open}\n\n{text}\n\n{close}{tail}"))
}

/// `text` without the columns that judge a figure by a target: those are for whoever tunes the code.
pub(super) fn without_targets(text: &str) -> String {
    let judges = |title: &str| title == "target" || title.ends_with("holds");
    let block = |block: &str| {
        let Some(titles) = block.lines().next().filter(|line| line.starts_with('|')) else {
            return block.to_owned();
        };
        let row = |line: &str| {
            let kept = line.split('|').zip(titles.split('|')).filter(|(_, it)| !judges(it.trim()));
            kept.map(|(cell, _)| cell).collect::<Vec<_>>().join("|")
        };
        block.lines().map(row).collect::<Vec<_>>().join("\n")
    };
    text.split("\n\n").map(block).collect::<Vec<_>>().join("\n\n")
}

/// The rows that compare a time or a rate with a baseline's.
pub(super) fn ratios(page: &str) -> Vec<Ratio> {
    let cells = |line: &str| line.split('|').map(|it| it.trim().replace('`', "")).collect();
    let mut found = Vec::new();
    for table in page.split("\n\n").filter(|block| block.starts_with('|')) {
        let mut rows = table.lines().map(cells);
        let titles: Vec<String> = rows.next().unwrap_or_default();
        found.extend(rows.filter_map(|row| ratio(&titles, &row)));
    }
    found
}

fn ratio(titles: &[String], row: &[String]) -> Option<Ratio> {
    let cell = |title: &str| row.get(titles.iter().position(|it| it == title)?);
    let (number, measure) = cell("ratio")?.split_once("x ")?;
    let number: f64 = number.parse().ok()?;
    Some(Ratio {
        work: cell("work")?.clone(),
        against: cell("against")?.clone(),
        speed: if measure.starts_with("time") { number.recip() } else { number },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_section_is_rewritten() {
        let page = "a <!-- hit --> old <!-- /hit --> b <!-- hit-ratio --> kept <!-- /hit-ratio -->";
        let saved = replace(page, "hit", "new").unwrap();
        assert_eq!(saved, page.replace(" old ", "\n\nnew\n\n"));
        assert_eq!(replace(&saved, "hit", "new").unwrap(), saved);
        assert!(replace(page, "near", "new").is_err());
    }

    #[test]
    fn targets_are_left_out_of_tables_alone() {
        let text = "target\n\n| work | target | p50 | 0 stale holds |\n| --- | --- | --- | --- |\n\
            | a | ≤ 2x | 1 ms | yes |\n\n| holds | b |\n| --- | --- |\n|  | c |";
        let saved =
            "target\n\n| work | p50 |\n| --- | --- |\n| a | 1 ms |\n\n| b |\n| --- |\n| c |";
        assert_eq!(without_targets(text), saved);
    }

    #[test]
    fn times_and_rates_are_read_as_speeds() {
        let page = "Text.\n\n| work | against | ratio |\n| --- | --- | --- |\n\
            | `a` | b | 4.00x time ±1% |\n\
            | c | d | 4.00x rate |";
        let row = |work: &str, against: &str, speed| Ratio {
            work: work.into(),
            against: against.into(),
            speed,
        };
        assert_eq!(ratios(page), [row("a", "b", 0.25), row("c", "d", 4.0)]);
    }
}
