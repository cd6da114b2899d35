//! From the contenders' turns to the tables.

use anyhow::{Result, ensure};
use cascache_benches::{
    statistics::Summary,
    table::Table,
    units::{count, digits, rate, time},
};

use crate::{
    protocol::{Contender, Load},
    turn::Turn,
};

const STALE_TITLES: [&str; 2] = ["stale after the write", "stale after `COMMIT`"];

type Figure = fn(&Turn) -> f64;

/// A contender's turns, one for each round.
pub(crate) struct Turns {
    pub(crate) contender: Contender,
    pub(crate) all: Vec<Turn>,
}

impl Turns {
    fn each(&self, figure: Figure) -> impl Iterator<Item = f64> {
        self.all.iter().map(figure)
    }

    fn sum(&self, count: fn(&Turn) -> usize) -> usize {
        self.all.iter().map(count).sum()
    }

    /// The counts under [`STALE_TITLES`].
    fn stale(&self) -> [usize; 2] {
        [self.sum(|it| it.stale_after_write), self.sum(|it| it.stale_after_commit)]
    }

    /// Fails if the contender served a read that it promises not to.
    pub(crate) fn check_promise(&self) -> Result<()> {
        let [after_write, after_commit] = self.stale();
        let broken = match self.contender {
            Contender::Plain => 0,
            Contender::Redis | Contender::Leased => after_write,
            Contender::Source | Contender::Strict => after_write.max(after_commit),
        };
        ensure!(broken == 0, "{} served {broken} stale reads", self.contender.name());
        Ok(())
    }
}

/// The median of the rounds' own ratios.
fn ratio(ours: impl Iterator<Item = f64>, theirs: impl Iterator<Item = f64>) -> Summary {
    Summary::of(ours.zip(theirs).map(|(ours, theirs)| ours / theirs))
}

/// Prints each contender's figures, then sets the others against the first.
pub(crate) fn print_latencies(load: Load, contenders: &[Turns]) {
    let [plain, fenced @ ..] = contenders else { return };
    let (delay, rounds) = (load.load_delay.as_millis(), plain.all.len());
    let offered = count(load.rate as usize);
    print!("{offered} requests a second, in {rounds} rounds of {} ms", load.millis);
    println!(
        "{}.\n",
        if delay > 0 { format!(", with a load delay of {delay} ms") } else { "".into() }
    );

    let titles =
        ["contender", "achieved", "failed", "p50", "p95", "p99", "max", "writes' p50", "loads"];
    let mut figures = Table::new(&[&titles[..], &STALE_TITLES].concat());
    for turns in contenders {
        let median = |figure| Summary::of(turns.each(figure)).median;
        let [after_write, after_commit] = turns.stale().map(count);
        figures.row(&[
            &turns.contender.name(),
            &rate(median(|it| it.achieved)),
            &count(turns.sum(|it| it.failed)),
            &time(median(|it| it.p50)),
            &time(median(|it| it.p95)),
            &time(median(|it| it.p99)),
            &time(turns.each(|it| it.max).fold(0.0, f64::max)),
            &time(median(|it| it.write_p50)),
            &count(turns.sum(|it| it.queries)),
            &after_write,
            &after_commit,
        ]);
    }
    println!("{figures}");
    if plain.sum(|it| it.stale_after_write) == 0 {
        println!("Cache-aside served no stale read in this run.\n");
    }

    let mut ratios = Table::new(&["work", "against", "ratio"]);
    let quantiles: [(_, Figure); 2] = [("p50", |it| it.p50), ("p99", |it| it.p99)];
    let scenario = if delay > 0 { ", delayed" } else { "" };
    for turns in fenced {
        // A failed request has no latency, so failing more must not pass for speed.
        let fails_more = turns.sum(|it| it.failed) > plain.sum(|it| it.failed);
        let caveat = if fails_more { " (more failed)" } else { "" };
        for (name, figure) in quantiles {
            let ratio = ratio(turns.each(figure), plain.each(figure));
            ratios.row(&[
                &format!("{name}, {}{scenario}{caveat}", turns.contender.name()),
                &plain.contender.name(),
                &ratio.show(|it| format!("{}x time", digits(it))),
            ]);
        }
    }
    println!("{ratios}");
}

/// Prints the search's table, from each contender's estimates in the same rounds.
pub(crate) fn print_limits(contenders: &[Turns], estimates: &[&[f64]]) {
    let titles = ["contender", "highest sustained rate", "of cache-aside's"];
    let mut table = Table::new(&[&titles[..], &STALE_TITLES].concat());
    for (turns, ours) in contenders.iter().zip(estimates) {
        let ratio = ratio(ours.iter().copied(), estimates[0].iter().copied());
        let is_baseline = turns.contender == Contender::Plain;
        let [after_write, after_commit] = turns.stale().map(count);
        table.row(&[
            &turns.contender.name(),
            &Summary::of(ours.iter().copied()).show(rate),
            &if is_baseline { String::new() } else { ratio.show(|it| digits(it) + "x") },
            &after_write,
            &after_commit,
        ]);
    }
    println!("{table}");
}
