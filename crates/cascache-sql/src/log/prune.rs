//! Removing old rows from the log.
//!
//! Once in each retention period, the `mark` becomes the `horizon`, and the oldest open transaction
//! becomes the `mark`. Rows below the horizon are deleted. So a row is kept for at least one period
//! after its commit, and a cursor knows that it has lost rows if it needs any below the horizon.

use cascache_core::Error;

use super::{LogDialect, database::Database, page::PAGE_ROWS};
use crate::driver::render;

impl<DB: LogDialect> Database<DB> {
    /// Returns how many rows it removed.
    pub(crate) async fn prune(&self) -> Result<u64, Error> {
        let (pruning, oldest) = (self.log.name("pruning"), DB::oldest_open(&self.log));
        let retention = self.options.retention.as_millis().min(i64::MAX as u128).to_string();
        let values = [
            ("pruning", &*pruning),
            ("oldest", &oldest),
            ("now", DB::NOW),
            ("retention", &retention),
        ];
        self.write(render(include_str!("rotate.sql"), &values)).await?;
        // A horizon that lies in the future came from another server's dump.
        let horizon = format!("SELECT horizon FROM {pruning} WHERE id = 1 AND horizon <= {oldest}");
        let old = self.delete(&format!("{} < ({horizon})", DB::TXID)).await?;
        Ok(old + self.delete_restored().await?)
    }

    /// Removes the rows that a restore brought from a server with higher `txid`s. A transaction that
    /// is given one of those would take them for its own.
    pub(crate) async fn delete_restored(&self) -> Result<u64, Error> {
        let filter = format!("{} >= {}", DB::TXID, DB::next_txid(&self.log));
        let any = format!("{}SELECT 1 FROM {} WHERE {filter}", DB::BY_INDEX, self.log.name("log"));
        match self.read(any + " LIMIT 1").await?.is_empty() {
            true => Ok(0),
            false => self.delete(&filter).await,
        }
    }

    /// Whether a transaction has stayed open for a whole retention, so that the horizon stands still.
    pub(crate) async fn is_pruning_held_up(&self) -> Result<bool, Error> {
        let query = format!(
            "SELECT 1 FROM {} WHERE id = 1 AND horizon = {} AND horizon < {}",
            self.log.name("pruning"),
            DB::oldest_open(&self.log),
            DB::next_txid(&self.log),
        );
        Ok(!self.read(query).await?.is_empty())
    }

    /// A statement that puts a random number in row 2 of the pruning table, unless one is there.
    /// Whatever empties our tables takes the log's rows unseen, and is known by the number's loss.
    pub(crate) fn new_token(&self) -> String {
        format!(
            "INSERT INTO {} (id, horizon, mark, marked_at) VALUES (2, 0, {}, 0) \
             ON CONFLICT (id) DO NOTHING",
            self.log.name("pruning"),
            fastrand::i64(0..)
        )
    }

    async fn delete(&self, filter: &str) -> Result<u64, Error> {
        let mut total = 0;
        loop {
            let removed = self.write(DB::prune(&self.log, filter, PAGE_ROWS)).await?.len();
            total += removed as u64;
            if removed < PAGE_ROWS {
                return Ok(total);
            }
        }
    }
}
