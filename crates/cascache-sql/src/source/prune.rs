//! Removing old rows from the log.
//!
//! Once in each retention period, the `mark` becomes the `horizon`, and the oldest open transaction
//! becomes the `mark`. Rows below the horizon are deleted. So a row is kept for at least one period
//! after its commit, and a cursor knows that it has lost rows if it needs any below the horizon.

use cascache_core::Error;

use super::{database::Database, log::PAGE_ROWS};
use crate::Dialect;

impl<DB: Dialect> Database<DB> {
    /// Returns how many rows it removed.
    pub(super) async fn prune(&self) -> Result<u64, Error> {
        let (pruning, oldest, now) =
            (self.log.name("pruning"), DB::oldest_open(&self.log), DB::NOW);
        let retention = self.options.retention.as_millis().min(i64::MAX as u128);
        let rotate = format!(
            "INSERT INTO {pruning} AS old (id, horizon, mark, marked_at) \
             VALUES (1, 0, {oldest}, {now}) ON CONFLICT (id) DO UPDATE SET \
             horizon = CASE WHEN old.mark <= excluded.mark THEN old.mark ELSE old.horizon END, \
             mark = excluded.mark, marked_at = excluded.marked_at \
             WHERE abs(excluded.marked_at - old.marked_at) >= {retention}"
        );
        self.write(rotate).await?;
        let (filter, mut total) = (format!("{} < {}", DB::TXID, self.horizon()), 0);
        loop {
            let removed = self.write(DB::prune(&self.log, &filter, PAGE_ROWS)).await?.len();
            total += removed as u64;
            if removed < PAGE_ROWS {
                return Ok(total);
            }
        }
    }

    /// An expression for the horizon. One that lies in the future came from another server's dump.
    pub(super) fn horizon(&self) -> String {
        let (pruning, oldest) = (self.log.name("pruning"), DB::oldest_open(&self.log));
        format!("coalesce((SELECT max(horizon) FROM {pruning} WHERE horizon <= {oldest}), 0)")
    }
}
