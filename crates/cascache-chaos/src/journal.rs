//! What a replica tells the fleet: one line for each thing that it did or saw.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Write},
    path::Path,
    time::Duration,
};

use clap::ValueEnum;
use rustix::time::{ClockId, clock_gettime};

/// Nanoseconds on the machine's monotonic clock, which all of its processes share.
pub(crate) type Tick = u64;

pub(crate) fn now() -> Tick {
    let now = Duration::try_from(clock_gettime(ClockId::Monotonic));
    now.expect("monotonic time is not negative").as_nanos() as Tick
}

/// Something that is only counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Note {
    /// A hit in the store.
    StoreHit,
    /// A hit in the near cache.
    NearHit,
    /// A call of the loader.
    Load,
    /// An invalidating call that returned `Ok`.
    Write,
    /// A read that returned an error.
    FailedRead,
    /// An invalidation that returned an error, and so promised nothing.
    FailedWrite,
    /// A value that was not loaded for the key that it was read under.
    WrongValue,
    /// A call that had not returned after two minutes.
    HungCall,
    /// The near cache gained or regained its lease.
    LeaseGained,
    /// Its lease ran out.
    LeaseLost,
    /// An invalidation waited for a silent replica's lease to run out.
    LeaseOutwaited,
    /// A new epoch or a gap in the log emptied the near cache.
    NearCacheReset,
    /// All the callers of a stampede have missed.
    Crowded,
}

/// A read that began after `started`, and gave a value whose load began before `loaded`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Read {
    pub(crate) row: usize,
    pub(crate) started: Tick,
    pub(crate) loaded: Tick,
}

/// An invalidation that began after `called`, and gave `Ok` before `returned`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Invalidation {
    pub(crate) row: usize,
    pub(crate) called: Tick,
    pub(crate) returned: Tick,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Line {
    Read(Read),
    Invalidation(Invalidation),
    Note(Note),
}

impl Line {
    /// Writes the line out at once, so that killing the process loses nothing that it has done.
    pub(crate) fn record(self) {
        let text = match self {
            Self::Read(Read { row, started, loaded }) => format!("read {row} {started} {loaded}\n"),
            Self::Invalidation(Invalidation { row, called, returned }) => {
                format!("invalidation {row} {called} {returned}\n")
            }
            Self::Note(note) => format!("note {}\n", note as usize),
        };
        io::stdout().write_all(text.as_bytes()).expect("cannot write the journal");
    }

    fn parse(text: &str) -> Option<Self> {
        let (kind, numbers) = text.trim_end().split_once(' ')?;
        let numbers: Option<Vec<u64>> = numbers.split(' ').map(|it| it.parse().ok()).collect();
        Some(match (kind, &numbers?[..]) {
            ("read", &[row, started, loaded]) => {
                Self::Read(Read { row: row as usize, started, loaded })
            }
            ("invalidation", &[row, called, returned]) => {
                Self::Invalidation(Invalidation { row: row as usize, called, returned })
            }
            ("note", &[note]) => Self::Note(*Note::value_variants().get(note as usize)?),
            _ => return None,
        })
    }
}

impl Note {
    pub(crate) fn record(self) {
        Line::Note(self).record();
    }
}

/// Follows a journal as it grows.
#[derive(Debug)]
pub(crate) struct Tail {
    file: BufReader<File>,
    unfinished: String,
}

impl Tail {
    pub(crate) fn open(path: &Path) -> Self {
        let file = BufReader::new(File::open(path).expect("cannot open a journal"));
        Self { file, unfinished: String::new() }
    }

    /// The next line, if all of it has been written.
    ///
    /// # Panics
    /// If the replica printed anything else, such as an error or a panic.
    pub(crate) fn next_line(&mut self) -> Option<Line> {
        self.file.read_line(&mut self.unfinished).expect("cannot read a journal");
        if !self.unfinished.ends_with('\n') {
            return None;
        }
        let text = std::mem::take(&mut self.unfinished);
        Some(Line::parse(&text).unwrap_or_else(|| {
            let rest = io::read_to_string(&mut self.file).unwrap_or_default();
            panic!("a replica failed: {text}{rest}")
        }))
    }
}
