//! What a value says of the loads that it came from.

use std::fmt;

/// A tick for untagged loads, and one for tagged loads, which a tag's invalidation also reaches.
/// Zero is no tick.
#[derive(Clone, Copy, Default)]
pub(super) struct Ticks([u64; 2]);

impl Ticks {
    pub(super) fn of(self, tagged: bool) -> u64 {
        self.0[usize::from(tagged)]
    }

    pub(super) fn raise(&mut self, tagged: bool, tick: u64) {
        self.0[usize::from(tagged)] = self.of(tagged).max(tick);
    }
}

/// A row, and when the latest loads began that may have given what was read of it.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub(super) row: usize,
    pub(super) began: Ticks,
}

impl Origin {
    fn parse(text: &str) -> Option<Self> {
        let [row, untagged, tagged] = text.split(':').collect::<Vec<_>>().try_into().ok()?;
        let began = Ticks([untagged.parse().ok()?, tagged.parse().ok()?]);
        Some(Self { row: row.parse().ok()?, began })
    }
}

/// A value of the source. As text it is `key began ended tagged`, and then
/// `row:untagged:tagged` for each input.
pub(super) struct Sample<'a> {
    pub(super) key: &'a str,
    pub(super) began: u64,
    pub(super) ended: u64,
    pub(super) tagged: bool,
    /// All that it was built from, however indirectly.
    pub(super) inputs: Vec<Origin>,
}

impl<'a> Sample<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        let mut words = text.split(' ');
        Some(Self {
            key: words.next()?,
            began: words.next()?.parse().ok()?,
            ended: words.next()?.parse().ok()?,
            tagged: words.next()?.parse().ok()?,
            inputs: words.map(Origin::parse).collect::<Option<_>>()?,
        })
    }

    /// Its own load as one of `row`, and then its inputs.
    pub(super) fn into_origins(self, row: usize) -> Vec<Origin> {
        let mut began = Ticks::default();
        began.raise(self.tagged, self.began);
        [Origin { row, began }].into_iter().chain(self.inputs).collect()
    }
}

impl fmt::Display for Sample<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {} {}", self.key, self.began, self.ended, self.tagged)?;
        self.inputs.iter().try_for_each(|Origin { row, began }| {
            write!(f, " {row}:{}:{}", began.of(false), began.of(true))
        })
    }
}
