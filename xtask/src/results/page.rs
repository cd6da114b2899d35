//! Writes and reads the tables of the benchmarks page.

use anyhow::{Context, Result};

/// A row that has a target, as a multiple of its baseline's speed.
#[derive(Debug, PartialEq)]
pub(super) struct Ratio {
    pub(super) work: String,
    pub(super) against: String,
    pub(super) speed: f64,
    pub(super) target: f64,
    pub(super) holds: bool,
}

/// `page` with `text` between the markers of `section`.
pub(super) fn replace(page: &str, section: &str, text: &str) -> Result<String> {
    let (open, close) = (format!("<!-- {section} -->"), format!("<!-- /{section} -->"));
    let parts =
        page.split_once(&open).and_then(|(head, rest)| Some((head, rest.split_once(&close)?.1)));
    let (head, tail) = parts.with_context(|| format!("the page lacks {open} and then {close}"))?;
    Ok(format!("{head}{open}\n\n{text}\n\n{close}{tail}"))
}

/// The rows that compare a time or a rate with a baseline's, and have a target.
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
    let bound = cell("target")?.split_once(' ')?.1.strip_suffix('x')?;
    let speed = |ratio: &str| {
        ratio
            .parse::<f64>()
            .ok()
            .map(|it| if measure.starts_with("time") { it.recip() } else { it })
    };
    Some(Ratio {
        work: cell("work")?.clone(),
        against: cell("against")?.clone(),
        speed: speed(number)?,
        target: speed(bound)?,
        holds: cell("holds")? == "yes",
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
    fn times_and_rates_are_read_as_speeds() {
        let page = "Text.\n\n| work | against | ratio | target | holds |\n| --- | --- |\n\
            | `a` | b | 4.00x time ±1% | ≤ 2x | **no** |\n\
            | c | d | 4.00x rate | ≥ 2x | yes |\n\
            | e | f | 4.00x rate |  |  |";
        let row = |work: &str, against: &str, speed, target, holds| Ratio {
            work: work.into(),
            against: against.into(),
            speed,
            target,
            holds,
        };
        assert_eq!(ratios(page), [row("a", "b", 0.25, 0.5, false), row("c", "d", 4.0, 2.0, true)]);
    }
}
