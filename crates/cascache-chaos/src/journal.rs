//! What a replica tells the fleet: one line for each thing that it did or saw.
//!
//! Each time is taken on the side that favours the cache, so a process that is held up between a
//! call and the clock cannot make a sound read look stale.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Seek, Write},
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use cascache_testkit::Floor;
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
    /// An invalidating call or a commit that returned `Ok`.
    Write,
    /// A read that returned an error.
    FailedRead,
    /// An invalidation or a commit that returned an error, and so promised nothing.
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
    /// A hit on a value that only its tag can end. It is a store hit or a near hit too.
    TaggedHit,
    /// A hit on a derived value. It is a store hit or a near hit too.
    DerivedHit,
    /// A hit on a value that declares a joined row. It is a store hit or a near hit too.
    JoinedHit,
    /// A hit that was loaded again and compared.
    Audit,
    /// An audit that reported a stale value. Nothing is left undeclared, so it is a false alarm.
    AuditFailure,
}

/// Hits are too many for a line each, so their counts wait here for the next line of reads.
static HITS: [(Note, AtomicU64); 2] =
    [(Note::StoreHit, AtomicU64::new(0)), (Note::NearHit, AtomicU64::new(0))];

/// Reads of one row that all gave one version.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reads {
    pub(crate) row: usize,
    pub(crate) version: u64,
    /// When the first and the last of them started.
    pub(crate) first: Tick,
    pub(crate) last: Tick,
    pub(crate) count: u64,
}

impl Reads {
    pub(crate) fn one(row: usize, version: u64, started: Tick) -> Self {
        Self { row, version, first: started, last: started, count: 1 }
    }

    /// Adds these to `run`, the earlier reads of their row. If the version has changed, they take
    /// its place and it is returned.
    pub(crate) fn fold_into(self, run: &mut Option<Self>) -> Option<Self> {
        match run {
            Some(run) if run.version == self.version => {
                (run.last, run.count) = (self.last, run.count + self.count);
                None
            }
            _ => run.replace(self),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Line {
    Reads(Reads),
    /// What reads of a row are owed, after an invalidation or a commit.
    Floor(usize, Floor),
    /// A note, and how many times it applies.
    Note(Note, u64),
    /// The versions in a reader's cache of the two rows on PostgreSQL, if it holds both.
    Holds(Option<(u64, u64)>),
}

impl Line {
    /// Writes the line out at once, so that killing the process does not lose it.
    pub(crate) fn record(self) {
        let mut text = self.spell();
        if let Self::Reads(_) = self {
            let hits = HITS.iter().map(|(note, count)| (*note, count.swap(0, Relaxed)));
            text.extend(hits.filter(|it| it.1 > 0).map(|it| Self::Note(it.0, it.1).spell()));
        }
        io::stdout().write_all(text.as_bytes()).expect("cannot write the journal");
    }

    fn spell(self) -> String {
        match self {
            Self::Reads(Reads { row, version, first, last, count }) => {
                format!("reads {row} {version} {first} {last} {count}\n")
            }
            Self::Floor(row, Floor { version, since }) => {
                format!("floor {row} {version} {since}\n")
            }
            Self::Note(note, count) => format!("note {} {count}\n", note as usize),
            Self::Holds(Some((committed, foreign))) => format!("holds {committed} {foreign}\n"),
            Self::Holds(None) => "holds\n".to_owned(),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let mut words = text.trim_end().split(' ');
        let kind = words.next()?;
        let numbers: Vec<u64> = words.map(|it| it.parse().ok()).collect::<Option<_>>()?;
        Some(match (kind, &numbers[..]) {
            ("reads", &[row, version, first, last, count]) => {
                Self::Reads(Reads { row: row as usize, version, first, last, count })
            }
            ("floor", &[row, version, since]) => {
                Self::Floor(row as usize, Floor { version, since })
            }
            ("note", &[note, count]) => {
                Self::Note(*Note::value_variants().get(note as usize)?, count)
            }
            ("holds", &[committed, foreign]) => Self::Holds(Some((committed, foreign))),
            ("holds", []) => Self::Holds(None),
            _ => return None,
        })
    }
}

impl Note {
    pub(crate) fn record(self) {
        match HITS.iter().find(|(note, _)| *note == self) {
            Some((_, count)) => _ = count.fetch_add(1, Relaxed),
            None => Line::Note(self, 1).record(),
        }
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

    /// Goes back to the first line.
    pub(crate) fn rewind(&mut self) {
        self.file.rewind().expect("cannot rewind a journal");
        self.unfinished.clear();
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
