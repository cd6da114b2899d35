//! The statements on a table of `(key, data, expires_at)`. Values and fences each have one.

use std::{marker::PhantomData, time::Duration};

use cascache_core::{Bytes, Fence};

use super::StoreDialect;
use crate::driver::{Digest, Effect, Params, Statement};

/// For ever, in milliseconds, with room left to add the time.
const MAX_TTL: i64 = i64::MAX / 2;

/// `expires_at`, in a form that keeps the planner on the primary key. Statistics on a moving time
/// are always out of date, and make a scan of the expiry index look cheap.
const UNINDEXED: &str = "expires_at + 0";

pub(crate) struct NewRow {
    pub(crate) key: Digest,
    pub(crate) data: Bytes,
    pub(crate) ttl: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contents {
    Values,
    Fences,
}

/// Statements take at least one key. Those that insert take theirs sorted and distinct, which is
/// the order in which all of them lock rows.
pub(crate) struct Table<DB> {
    name: String,
    contents: Contents,
    dialect: PhantomData<fn() -> DB>,
}

impl<DB: StoreDialect> Table<DB> {
    /// `name` must be safe to write into a statement as it is.
    pub(crate) fn new(name: String, contents: Contents) -> Self {
        Self { name, contents, dialect: PhantomData }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Names the table with its `schema`, which must be quoted as the database requires.
    pub(crate) fn qualify(&mut self, schema: &str) {
        self.name = format!("{schema}.{}", self.name);
    }

    /// Returns each key that has a row, with its data unless it has expired.
    pub(crate) fn select(&self, keys: &[Digest]) -> Statement {
        let (table, now) = (&self.name, DB::NOW);
        self.with_data(Self::about(Effect::Read, keys.len(), |params| {
            let keys = params.key_in(keys);
            format!(
                "SELECT key, CASE WHEN expires_at > {now} THEN data END FROM {table} WHERE {keys}"
            )
        }))
    }

    /// Returns each key that has a row, with its data even if it has expired.
    pub(crate) fn select_any(&self, keys: &[Digest]) -> Statement {
        self.with_data(Self::about(Effect::Read, keys.len(), |params| {
            format!("SELECT key, data FROM {} WHERE {}", self.name, params.key_in(keys))
        }))
    }

    /// Inserts the rows, in place of any that their keys have.
    pub(crate) fn replace(&self, rows: &[NewRow]) -> Statement {
        self.upsert(rows, "data = excluded.data, expires_at = excluded.expires_at")
    }

    /// Inserts the rows whose keys have no live fence. Returns every key with its fence.
    pub(crate) fn reserve(&self, rows: &[NewRow]) -> Statement {
        let live = format!("old.expires_at > {} AND length(old.data) = {}", DB::NOW, Fence::LEN);
        let keep = |column| {
            format!("{column} = CASE WHEN {live} THEN old.{column} ELSE excluded.{column} END")
        };
        let update = format!("{}, {} RETURNING key, data", keep("data"), keep("expires_at"));
        self.upsert(rows, &update)
    }

    /// Makes the live rows of `keys` last at least `ttl`.
    pub(crate) fn extend(&self, keys: &[Digest], ttl: Duration) -> Statement {
        let (table, now) = (&self.name, DB::NOW);
        Self::about(Effect::Write, keys.len(), |params| {
            let until = Self::expiry(params, ttl);
            let keys = params.key_in(keys);
            let short = format!("{keys} AND {UNINDEXED} > {now} AND {UNINDEXED} < {until}");
            let short = DB::in_key_order(table, &short);
            format!("UPDATE {table} SET expires_at = {until} WHERE {short}")
        })
    }

    /// Deletes the rows of `keys`, expired or not.
    pub(crate) fn delete(&self, keys: &[Digest]) -> Statement {
        Self::about(self.removal(), keys.len(), |params| self.delete_where(&params.key_in(keys)))
    }

    /// Deletes each row that still has the data beside its key.
    pub(crate) fn delete_unchanged(&self, seen: &[(Digest, Bytes)]) -> Statement {
        self.with_data(Self::about(self.removal(), seen.len(), |params| {
            let unchanged = |(key, data): &(Digest, Bytes)| {
                format!("(key = {} AND data = {})", params.bytes(key), params.value(data.clone()))
            };
            self.delete_where(&seen.iter().map(unchanged).collect::<Vec<_>>().join(" OR "))
        }))
    }

    /// Like [`delete`](Self::delete), but first gives each key a row, and so returns every key.
    ///
    /// A commit that changed nothing waits for no standby, though the row that it did not find may
    /// still be on one. This always changes something, and its wait covers all earlier commits.
    pub(crate) fn delete_everywhere(&self, keys: &[Digest]) -> Statement {
        let table = &self.name;
        Self::about(self.removal(), keys.len(), |params| {
            let empty = params.bytes(&[]);
            let tuples = keys.iter().map(|key| format!("({}, {empty}, 0)", params.bytes(key)));
            // The update never applies, but locks the row that is in its way.
            let fill = self.insert(tuples, "expires_at = 0 WHERE FALSE");
            format!("{fill}; DELETE FROM {table} WHERE {} RETURNING key", params.key_in(keys))
        })
    }

    /// Deletes those rows of `keys` that have expired.
    pub(crate) fn delete_expired(&self, keys: &[Digest]) -> Statement {
        Self::about(self.removal(), keys.len(), |params| {
            self.delete_where(&format!("{} AND {UNINDEXED} <= {}", params.key_in(keys), DB::NOW))
        })
    }

    /// Deletes up to `limit` expired rows and returns their keys.
    pub(crate) fn sweep(&self, limit: usize) -> Statement {
        let table = &self.name;
        let some = DB::some_idle(table, &format!("expires_at <= {}", DB::NOW), limit);
        Statement::rare(self.removal(), format!("DELETE FROM {table} WHERE {some} RETURNING key"))
    }

    fn upsert(&self, rows: &[NewRow], update: &str) -> Statement {
        self.with_data(Self::about(Effect::Write, rows.len(), |params| {
            let tuple = |row: &NewRow| {
                let key = params.bytes(&row.key);
                let data = match self.contents {
                    Contents::Values => params.value(row.data.clone()),
                    Contents::Fences => params.bytes(&row.data),
                };
                format!("({key}, {data}, {})", Self::expiry(params, row.ttl))
            };
            self.insert(rows.iter().map(tuple), update)
        }))
    }

    fn insert(&self, tuples: impl Iterator<Item = String>, update: &str) -> String {
        format!(
            "INSERT INTO {} AS old (key, data, expires_at) VALUES {} \
             ON CONFLICT (key) DO UPDATE SET {update}",
            self.name,
            tuples.collect::<Vec<_>>().join(", ")
        )
    }

    fn delete_where(&self, filter: &str) -> String {
        format!("DELETE FROM {} WHERE {}", self.name, DB::in_key_order(&self.name, filter))
    }

    /// A fence that is gone must never come back. A value may.
    fn removal(&self) -> Effect {
        match self.contents {
            Contents::Values => Effect::Write,
            Contents::Fences => Effect::DurableWrite,
        }
    }

    /// Marks a statement that sends or returns the column `data`.
    fn with_data(&self, statement: Statement) -> Statement {
        Statement { moves_values: self.contents == Contents::Values, ..statement }
    }

    /// A statement about this many keys, whose text `write` returns.
    fn about(effect: Effect, keys: usize, write: impl FnOnce(&mut Params) -> String) -> Statement {
        let mut params = Params::new(DB::literal);
        let sql = write(&mut params);
        params.finish(effect, keys, sql)
    }

    fn expiry(params: &mut Params, ttl: Duration) -> String {
        let millis = i64::try_from(ttl.as_nanos().div_ceil(1_000_000)).unwrap_or(MAX_TTL);
        format!("{} + {}", DB::NOW, params.integer(millis.min(MAX_TTL)))
    }
}
