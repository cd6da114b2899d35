//! Where the database stands.

use std::sync::Arc;

use cascache_core::{Error, event::Gap};

use super::position::Position;
use crate::driver::{Texts, malformed};

/// A moment in the history of a database.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Point {
    /// It changes whenever a `txid` may come to mean another transaction. Releases compare it in
    /// each other's cursors, so how it is made is frozen.
    pub(crate) era: String,
    /// It changes on the other occasions when the log stops telling the whole story: a crash, a copy
    /// of the database, and the emptying of our tables.
    pub(crate) evidence: String,
    pub(crate) position: Position,
}

impl Point {
    /// Why the log cannot lead from here to `later`, if it cannot.
    pub(crate) fn gap(&self, later: &Self) -> Option<Gap> {
        if self.era != later.era || !later.position.covers(&self.position) {
            return Some(Gap::Rewound);
        }
        (self.evidence != later.evidence).then_some(Gap::Altered)
    }
}

/// What the database says of itself and of the log. Its text has these parts between bars:
/// position, server, era, evidence, token, horizon, whether there is a function, and isolation.
#[derive(Clone, Debug)]
pub struct Status {
    pub(crate) point: Arc<Point>,
    /// What the function [`since`](super::LogDialect::since) knows the server by.
    pub(crate) server: String,
    /// Whether the pruning table holds the random number that goes when our tables are emptied.
    pub(crate) has_token: bool,
    /// Rows below this `txid` may have been pruned.
    pub(crate) horizon: u64,
    /// Whether the database has that function.
    pub(crate) has_since: bool,
    /// Whether sessions are serializable by default. Such a read of the log could fail a writer.
    pub(crate) is_serializable: bool,
}

impl Status {
    /// Reads it from the first column of a row.
    pub(crate) fn of_row(row: Option<&Texts>) -> Result<Self, Error> {
        row.and_then(|row| Self::parse(row.first()?.as_deref()?)).ok_or_else(malformed)
    }

    fn parse(text: &str) -> Option<Self> {
        let parts: [&str; 8] = text.split('|').collect::<Vec<_>>().try_into().ok()?;
        let [position, server, era, evidence, token, horizon, has_since, isolation] = parts;
        let (era, evidence) = (era.to_owned(), format!("{evidence} {token}"));
        Some(Self {
            point: Arc::new(Point { era, evidence, position: Position::parse(position)? }),
            server: server.to_owned(),
            has_token: !token.is_empty(),
            horizon: horizon.parse().ok()?,
            has_since: has_since == "t",
            is_serializable: isolation == "serializable",
        })
    }
}
