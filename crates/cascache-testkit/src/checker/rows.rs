//! The keys of a run, and which are built from which.
//!
//! Level 0 is the source's rows. Each level above it has [`WIDTH`] derived keys.

use std::{collections::HashMap, ops::Range};

use cascache_core::Fence;

/// Few, so that a derived key is read again before one of its inputs is invalidated.
const WIDTH: usize = 2;

pub(super) struct Rows {
    keys: Vec<String>,
    by_key: HashMap<String, usize>,
    /// How many are on level 0.
    plain: usize,
}

impl Rows {
    pub(super) fn new(plain: usize, derived_levels: usize) -> Self {
        // Values that an earlier run left in the store carry that run's ticks.
        let run = Fence::mint().expect("the system has random bytes");
        let run = u128::from_be_bytes(*run.as_bytes()) as u32;
        let rows = 0..plain + derived_levels * WIDTH;
        let keys: Vec<_> = rows.map(|row| format!("{run:08x}-{row}")).collect();
        Self { by_key: keys.iter().cloned().zip(0..).collect(), keys, plain }
    }

    pub(super) fn len(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn key(&self, row: usize) -> &str {
        &self.keys[row]
    }

    pub(super) fn row(&self, key: &str) -> usize {
        self.by_key[key]
    }

    /// The keys of level 0.
    pub(super) fn plain_keys(&self) -> &[String] {
        &self.keys[..self.plain]
    }

    pub(super) fn level(&self, row: usize) -> usize {
        row.checked_sub(self.plain).map_or(0, |above| 1 + above / WIDTH)
    }

    pub(super) fn on_level(&self, level: usize) -> Range<usize> {
        let end = self.plain + level * WIDTH;
        if level == 0 { 0..end } else { end - WIDTH..end }
    }

    /// Up to `count` distinct rows of one level.
    pub(super) fn pick(
        &self,
        random: &mut fastrand::Rng,
        level: usize,
        count: usize,
    ) -> Vec<usize> {
        let mut rows: Vec<_> = (0..count).map(|_| random.usize(self.on_level(level))).collect();
        rows.sort_unstable();
        rows.dedup();
        rows
    }

    /// What the loader of `row` reads, in lists that are each on one level.
    pub(super) fn inputs(&self, row: usize) -> Vec<Vec<usize>> {
        let plain = |rows: Range<usize>| rows.take(self.plain).map(|it| it % self.plain).collect();
        match (self.level(row), row.saturating_sub(self.plain) % WIDTH) {
            (0, _) => Vec::new(),
            (1, place) => vec![plain(0..1 + place)],
            (2, 1) => vec![vec![row - WIDTH - 1], plain(2..3)],
            (level, 1) => vec![self.on_level(level - 1).collect()],
            _ => vec![vec![row - WIDTH]],
        }
    }

    /// `row`, and all that it is built from, however indirectly.
    pub(super) fn reach(&self, row: usize) -> Vec<usize> {
        let inputs = self.inputs(row).into_iter().flatten();
        inputs.flat_map(|input| self.reach(input)).chain([row]).collect()
    }
}
