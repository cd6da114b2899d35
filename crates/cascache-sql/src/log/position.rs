//! How far the log has been read.
//!
//! Rows do not appear in the order of their ids. So a position is a snapshot, and what lies between
//! two positions is the transactions that the second can see and the first could not.

use std::{collections::BTreeSet, fmt, ops::Range};

/// The transactions that had ended at some moment: those below `next` that are not `open`.
///
/// Its text is that of PostgreSQL's `pg_snapshot`. On SQLite each row counts as a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) next: u64,
    open: BTreeSet<u64>,
}

/// The rows of some transactions. Those of the first that have an `id` up to `after` are left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub(crate) txids: Range<u64>,
    pub(crate) after: u64,
}

impl Position {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (_oldest, rest) = text.split_once(':')?;
        let (next, open) = rest.split_once(':')?;
        let open = open.split_terminator(',').map(|txid| txid.parse().ok());
        Some(Self { next: next.parse().ok()?, open: open.collect::<Option<_>>()? })
    }

    /// Whether it sees every transaction that `other` sees.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.next >= other.next && !self.open.iter().any(|&txid| other.sees(txid))
    }

    /// What it sees and `earlier` does not, in order. The rows of open transactions are in no span,
    /// so they cost nothing however many there are.
    pub(crate) fn since(&self, earlier: &Self) -> Vec<Span> {
        let ended = earlier.open.iter().filter(|&&txid| self.sees(txid));
        let mut ranges: Vec<_> = ended.map(|&txid| txid..txid + 1).collect();
        let mut start = earlier.next;
        for &open in self.open.range(start..) {
            ranges.push(start..open);
            start = open + 1;
        }
        ranges.push(start..self.next);
        ranges.retain(|txids| !txids.is_empty());
        ranges.into_iter().map(|txids| Span { txids, after: 0 }).collect()
    }

    /// What is left of `spans` without the transactions that it sees.
    pub(crate) fn unseen(&self, spans: &[Span]) -> Vec<Span> {
        let mut left = Vec::new();
        for Span { txids, after } in spans {
            let open = self.open.range(txids.clone()).map(|&txid| txid..txid + 1);
            let later = txids.start.max(self.next)..txids.end;
            left.extend(open.chain([later]).filter(|it| !it.is_empty()).map(|part| Span {
                after: if part.start == txids.start { *after } else { 0 },
                txids: part,
            }));
        }
        left
    }

    pub(crate) fn sees(&self, txid: u64) -> bool {
        txid < self.next && !self.open.contains(&txid)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let open: Vec<_> = self.open.iter().map(u64::to_string).collect();
        write!(f, "{}:{}:{}", self.open.first().unwrap_or(&self.next), self.next, open.join(","))
    }
}

/// Cuts the spans down to what follows the row `id` of `txid`.
pub(crate) fn skip_past(spans: &mut Vec<Span>, (txid, id): (u64, u64)) {
    spans.retain(|span| span.txids.end > txid);
    if let Some(span) = spans.first_mut().filter(|span| span.txids.contains(&txid)) {
        *span = Span { txids: txid..span.txids.end, after: id };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every position over five transactions.
    fn positions() -> impl Iterator<Item = Position> {
        let open = |next, bits: u64| (0..next).filter(|txid| bits >> txid & 1 == 1).collect();
        let with =
            move |next| (0..1_u64 << next).map(move |it| Position { next, open: open(next, it) });
        (0..=5).flat_map(with)
    }

    #[test]
    fn spans_hold_exactly_what_became_visible() {
        for (early, late) in positions().flat_map(|a| positions().map(move |b| (a.clone(), b))) {
            let loses_none = (0..5).all(|txid| !early.sees(txid) || late.sees(txid));
            assert_eq!(late.covers(&early), loses_none && late.next >= early.next);
            if late.covers(&early) {
                let spanned: Vec<_> =
                    late.since(&early).into_iter().flat_map(|it| it.txids).collect();
                let new: Vec<_> =
                    (0..5).filter(|&txid| late.sees(txid) && !early.sees(txid)).collect();
                assert_eq!(spanned, new, "{early} to {late}");
            }
        }
    }

    #[test]
    fn what_a_position_sees_is_taken_out_of_spans() {
        let spans = [Span { txids: 0..2, after: 7 }, Span { txids: 3..5, after: 0 }];
        for position in positions() {
            let left = position.unseen(&spans);
            let txids: Vec<_> = left.iter().flat_map(|span| span.txids.clone()).collect();
            let unseen = [0, 1, 3, 4].into_iter().filter(|&txid| !position.sees(txid));
            assert_eq!(txids, unseen.collect::<Vec<_>>(), "{position}");
            assert!(left.iter().all(|span| (span.after == 7) == (span.txids.start == 0)));
        }
    }

    #[test]
    fn the_text_is_that_of_a_snapshot() {
        for text in ["10:20:10,14,15", "7:7:"] {
            assert_eq!(Position::parse(text).unwrap().to_string(), text);
        }
        for text in ["", "7", "7:x:", "1:2:,"] {
            assert_eq!(Position::parse(text), None);
        }
    }
}
