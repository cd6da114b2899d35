//! What a run of the checker found.

use std::fmt;

/// The counts of one run. A batch counts once for each of its keys.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The checker's seed.
    pub seed: u64,
    /// Values and absences that were read and judged.
    pub reads: u64,
    /// Reads of a value whose load had ended before the read began.
    pub hits: u64,
    /// Those of the reads that gave a value which a loader had built from other cached values.
    pub derived_reads: u64,
    /// Those of the hits that gave such a value.
    pub derived_hits: u64,
    /// Loads from the source.
    pub loads: u64,
    /// Invalidations that returned `Ok`.
    pub writes: u64,
    /// Read calls that failed.
    pub read_errors: u64,
    /// Invalidations that failed, and so promised nothing.
    pub write_errors: u64,
    /// The first error of either kind.
    pub first_error: Option<String>,
    /// Reads that broke the guarantee.
    pub stale: u64,
    /// Reads of something that the source never gave for the key, such as another key's value.
    pub wrong: u64,
    /// Calls that had not returned after a minute.
    pub hung: u64,
    /// The first few stale and wrong reads.
    pub examples: Vec<Violation>,
}

impl Report {
    /// Checks that no read was stale or wrong and no call hung. Errors are allowed.
    ///
    /// # Panics
    /// If that is not so, or if the run had no hit or no write and therefore proves nothing.
    #[track_caller]
    pub fn assert_clean(&self) {
        assert!(self.stale + self.wrong + self.hung == 0, "the cache misbehaved: {self}");
        assert!(self.hits > 0 && self.writes > 0, "the run needs hits and writes to count: {self}");
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, reads, hits, loads, writes, stale, wrong, hung, .. } = self;
        write!(
            f,
            "{stale} stale and {wrong} wrong of {reads} reads; {hits} hits, {loads} loads, \
             {writes} writes; {} failed reads, {} failed writes, {hung} hung calls; seed {seed}",
            self.read_errors, self.write_errors
        )?;
        if self.derived_reads > 0 {
            write!(f, "\n  derived: {} reads, {} hits", self.derived_reads, self.derived_hits)?;
        }
        if let Some(error) = &self.first_error {
            write!(f, "\n  first error: {error}")?;
        }
        self.examples.iter().try_for_each(|example| write!(f, "\n  {example}"))
    }
}

/// One stale or wrong read. It prints the call, the key and the order of events.
#[derive(Clone, Debug)]
pub struct Violation(pub(super) String);

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
