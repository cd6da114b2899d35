//! Times the sides of a comparison in turns, so that the machine's moods touch them alike.

use std::{
    fmt,
    ops::Range,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use crate::units::time;

/// How long to measure.
#[derive(Debug, clap::Args)]
pub struct Plan {
    /// Fewer and shorter rounds, and smaller sizes
    #[arg(long)]
    pub quick: bool,
    /// For profilers: run only the side with exactly this name, and print no table
    #[arg(long, value_name = "SIDE")]
    pub only: Option<String>,
    /// How many calls to make under --only
    #[arg(long, default_value_t = 100_000, requires = "only")]
    pub calls: usize,
    #[arg(skip)]
    found_only: AtomicBool,
}

/// One contender at one kind of work.
pub struct Side<'a> {
    run: Box<dyn FnMut(Range<usize>) -> Result<Duration> + 'a>,
    steps: Range<usize>,
    series: Series,
}

/// What a side did.
#[derive(Clone, Debug)]
pub struct Series {
    /// What the tables call it.
    pub name: String,
    /// How many callers ran at once.
    pub callers: usize,
    /// The time of one call in each round.
    pub nanos: Vec<f64>,
    /// Every call that it made, those of the warm-up included.
    pub calls: u64,
}

impl Plan {
    /// Prints a group's tables, unless only one side ran.
    pub fn print(&self, tables: &[impl fmt::Display]) -> Result<()> {
        match &self.only {
            Some(name) => ensure!(self.found_only.load(Relaxed), "no timed side is called {name}"),
            None => tables.iter().for_each(|table| println!("{table}")),
        }
        Ok(())
    }

    /// Warms each side up, then gives each one turn a round. The order rotates.
    pub fn interleave<const N: usize>(&self, mut sides: [Side<'_>; N]) -> Result<[Series; N]> {
        if let Some(name) = &self.only {
            for side in sides.iter_mut().filter(|side| side.series.name == *name) {
                let nanos = side.take(self.calls.div_ceil(side.series.callers))?;
                eprintln!("{name}: {} a call", time(nanos));
                self.found_only.store(true, Relaxed);
            }
            return Ok(sides.map(|side| side.series));
        }
        let (rounds, millis) = if self.quick { (11, 10) } else { (151, 10) };
        let turn = Duration::from_millis(millis);
        let mut sizes = [1; N];
        for (side, size) in sides.iter_mut().zip(&mut sizes) {
            let started = Instant::now();
            while started.elapsed() < 10 * turn {
                side.take_turn(size, turn)?;
            }
        }
        for round in 0..rounds {
            for index in (0..N).map(|place| (place + round) % N) {
                let nanos = sides[index].take_turn(&mut sizes[index], turn)?;
                sides[index].series.nanos.push(nanos);
            }
        }
        Ok(sides.map(|side| side.series))
    }
}

impl<'a> Side<'a> {
    /// `run` has each of `callers` make one call for each step, and returns how long that took.
    pub fn new(
        name: impl Into<String>,
        callers: usize,
        run: impl FnMut(Range<usize>) -> Result<Duration> + 'a,
    ) -> Self {
        let series = Series { name: name.into(), callers, nanos: Vec::new(), calls: 0 };
        Self { run: Box::new(run), steps: 0..0, series }
    }

    /// Takes `size` steps, then moves `size` toward what fills a `turn`.
    fn take_turn(&mut self, size: &mut usize, turn: Duration) -> Result<f64> {
        let started = Instant::now();
        let nanos = self.take(*size)?;
        let growth = turn.div_duration_f64(started.elapsed()).clamp(0.5, 4.0);
        *size = (*size as f64 * growth).ceil() as usize;
        Ok(nanos)
    }

    fn take(&mut self, size: usize) -> Result<f64> {
        self.steps = self.steps.end..self.steps.end + size;
        let took = (self.run)(self.steps.clone()).with_context(|| self.series.name.clone())?;
        self.series.calls += (size * self.series.callers) as u64;
        Ok(took.as_nanos() as f64 / size as f64)
    }
}

impl fmt::Debug for Side<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Side").field(&self.series).finish()
    }
}

impl Series {
    /// The calls a second of each round, by all callers together.
    pub fn rates(&self) -> impl Iterator<Item = f64> {
        self.nanos.iter().map(|nanos| 1e9 * self.callers as f64 / nanos)
    }
}

/// Fails unless a counter agrees with what a case claims to have measured.
pub fn confirm(what: &str, counted: u64, claimed: u64) -> Result<()> {
    ensure!(counted == claimed, "the case is void: it counted {counted} {what}, not {claimed}");
    Ok(())
}
