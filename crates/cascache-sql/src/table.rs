//! The statements on a table of `(key, data, expires_at)`. Values and fences each have one.

use std::{marker::PhantomData, time::Duration};

use cascache_core::{Bytes, Fence};

use crate::{
    Dialect,
    statement::{Digest, Params, Statement},
};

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

/// Statements take at least one key. Those that insert take theirs sorted, which is the order in
/// which all of them lock rows.
pub(crate) struct Table<DB> {
    name: String,
    dialect: PhantomData<fn() -> DB>,
}

impl<DB: Dialect> Table<DB> {
    /// `name` must be safe to write into a statement as it is.
    pub(crate) fn new(name: String) -> Self {
        Self { name, dialect: PhantomData }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Returns each key that has a row, with its data unless it has expired.
    pub(crate) fn select(&self, keys: &[Digest]) -> Statement {
        let (table, now) = (&self.name, DB::NOW);
        Statement::about(keys.len(), |params| {
            let keys = params.key_in(keys);
            format!(
                "SELECT key, CASE WHEN expires_at > {now} THEN data END FROM {table} WHERE {keys}"
            )
        })
    }

    /// Returns each key that has a row, with its data even if it has expired.
    pub(crate) fn select_any(&self, keys: &[Digest]) -> Statement {
        Statement::about(keys.len(), |params| {
            format!("SELECT key, data FROM {} WHERE {}", self.name, params.key_in(keys))
        })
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
        Statement::about(keys.len(), |params| {
            let until = Self::expiry(params, ttl);
            let keys = params.key_in(keys);
            let short = format!("{keys} AND {UNINDEXED} > {now} AND {UNINDEXED} < {until}");
            let short = DB::in_key_order(table, &short);
            format!("UPDATE {table} SET expires_at = {until} WHERE {short}")
        })
    }

    /// Deletes the rows of `keys`, expired or not.
    pub(crate) fn delete(&self, keys: &[Digest]) -> Statement {
        Statement::about(keys.len(), |params| {
            format!("DELETE FROM {} WHERE {}", self.name, self.locked(&params.key_in(keys)))
        })
    }

    /// Like [`delete`](Self::delete), and a crash cannot undo it.
    pub(crate) fn delete_durably(&self, keys: &[Digest]) -> Statement {
        Statement::about(keys.len(), |params| self.durable(&self.locked(&params.key_in(keys))))
    }

    /// Deletes those rows of `keys` that have expired.
    pub(crate) fn delete_expired(&self, keys: &[Digest]) -> Statement {
        Statement::about(keys.len(), |params| {
            let expired = format!("{} AND {UNINDEXED} <= {}", params.key_in(keys), DB::NOW);
            self.durable(&self.locked(&expired))
        })
    }

    /// Deletes up to `limit` expired rows and returns their keys.
    pub(crate) fn sweep(&self, limit: usize) -> Statement {
        let some = DB::some_idle(&self.name, &format!("expires_at <= {}", DB::NOW), limit);
        Statement::rare(format!("{} RETURNING key", self.durable(&some)))
    }

    fn upsert(&self, rows: &[NewRow], update: &str) -> Statement {
        Statement::about(rows.len(), |params| {
            let tuple = |row: &NewRow| {
                let (key, data) = (params.key(&row.key), params.bytes(row.data.clone()));
                format!("({key}, {data}, {})", Self::expiry(params, row.ttl))
            };
            let tuples = rows.iter().map(tuple).collect::<Vec<_>>().join(", ");
            format!(
                "INSERT INTO {} AS old (key, data, expires_at) VALUES {tuples} \
                 ON CONFLICT (key) DO UPDATE SET {update}",
                self.name
            )
        })
    }

    fn locked(&self, filter: &str) -> String {
        DB::in_key_order(&self.name, filter)
    }

    fn durable(&self, condition: &str) -> String {
        format!("DELETE FROM {} WHERE {condition} AND {}", self.name, DB::DURABLY)
    }

    fn expiry(params: &mut Params, ttl: Duration) -> String {
        let millis = i64::try_from(ttl.as_nanos().div_ceil(1_000_000)).unwrap_or(MAX_TTL);
        format!("{} + {}", DB::NOW, params.integer(millis.min(MAX_TTL)))
    }
}
