//! Results as Markdown, with their targets.

use std::fmt;

use crate::{
    measure::Series,
    statistics::Summary,
    units::{digits, rate, time},
};

/// A Markdown table.
#[derive(Debug)]
pub struct Table(Vec<String>);

impl Table {
    /// A table with these column titles.
    pub fn new(titles: &[&str]) -> Self {
        Self(vec![titles.join(" | "), vec!["---"; titles.len()].join(" | ")])
    }

    /// A table for [`compare`](Self::compare). The chart finds these columns by their titles.
    pub fn of_comparisons() -> Self {
        Self::new(&["work", "figure", "against", "its figure", "ratio", "target", "holds"])
    }

    /// Adds a row.
    pub fn row(&mut self, cells: &[&dyn fmt::Display]) {
        self.0.push(cells.iter().map(ToString::to_string).collect::<Vec<_>>().join(" | "));
    }

    /// Adds a row that sets `ours` against `theirs`, round by round.
    pub fn compare(&mut self, ours: &Series, theirs: &Series, goal: Goal) {
        let (measure, target) = match goal {
            Goal::Time(target) => ("time", target),
            Goal::Rate(target) => ("rate", target),
        };
        let samples = |series: &Series| match goal {
            Goal::Time(_) => series.nanos.clone(),
            Goal::Rate(_) => series.rates().collect(),
        };
        let unit = if matches!(goal, Goal::Time(_)) { time } else { rate };
        let ratios = samples(ours).into_iter().zip(samples(theirs)).map(|(a, b)| a / b);
        let ratio = Summary::of(ratios);
        self.row(&[
            &ours.name,
            &Summary::of(samples(ours)).show(unit),
            &theirs.name,
            &Summary::of(samples(theirs)).show(unit),
            &ratio.show(|ratio| format!("{}x {measure}", digits(ratio))),
            &target,
            &target.verdict(ratio.median),
        ]);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|line| writeln!(f, "| {line} |"))
    }
}

/// What a comparison divides, and what it hopes for.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// The time of one call.
    Time(Target),
    /// Calls a second, by all callers together.
    Rate(Target),
}

/// A bound on a ratio.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// The ratio is only reported.
    None,
    /// This or less.
    AtMost(f64),
    /// This or more.
    AtLeast(f64),
}

impl Target {
    /// The `holds` cell for `ratio`.
    pub fn verdict(self, ratio: f64) -> &'static str {
        match self {
            Self::None => "",
            Self::AtMost(bound) => verdict(ratio <= bound),
            Self::AtLeast(bound) => verdict(ratio >= bound),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => Ok(()),
            Self::AtMost(bound) => write!(f, "≤ {bound}x"),
            Self::AtLeast(bound) => write!(f, "≥ {bound}x"),
        }
    }
}

/// A `holds` cell.
pub fn verdict(holds: bool) -> &'static str {
    if holds { "yes" } else { "**no**" }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn series(name: &str, nanos: [f64; 3]) -> Series {
        Series { name: name.into(), callers: 2, nanos: nanos.into(), calls: 0 }
    }

    #[test]
    fn a_round_that_slows_both_sides_leaves_the_ratio_alone() {
        let (ours, theirs) = (series("a", [20.0, 40.0, 20.0]), series("b", [10.0, 20.0, 10.0]));
        let mut table = Table::of_comparisons();
        table.compare(&ours, &theirs, Goal::Time(Target::AtMost(1.5)));
        table.compare(&ours, &theirs, Goal::Rate(Target::AtLeast(0.5)));
        assert_eq!(
            table.0[2..],
            [
                "a | 20.0 ns ±50% | b | 10.0 ns ±50% | 2.00x time ±0% | ≤ 1.5x | **no**",
                "a | 100M/s ±25% | b | 200M/s ±25% | 0.50x rate ±0% | ≥ 0.5x | yes",
            ]
        );
    }

    #[test]
    fn a_ratio_of_no_samples_never_holds() {
        assert_eq!(Target::AtMost(1.0).verdict(f64::NAN), verdict(false));
        assert_eq!(Target::AtLeast(1.0).verdict(f64::NAN), verdict(false));
    }
}
