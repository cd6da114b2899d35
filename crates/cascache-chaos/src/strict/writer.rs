//! Writes with plain SQL, and notes when each commit has returned.

use std::{ops::Range, time::Duration};

use anyhow::Result;
use cascache::sql::sqlx::{self, PgExecutor, PgPool};
use cascache_testkit::Floor;
use fastrand::Rng;
use tokio::time::{sleep, timeout};

use super::QUERY_TIMEOUT;
use crate::{
    Note,
    journal::{Line, now},
    replica::workload::{ROWS, group},
};

/// Rows and their new versions.
type Versions = Vec<(i32, i64)>;

/// Transactions stay open while later updates commit, so commits are not in the order of their ids.
pub(super) async fn write(pool: PgPool, mut seeds: Rng) -> Result<()> {
    let (mut random, pool) = (seeds.fork(), &pool);
    let updates = async {
        loop {
            sleep(Duration::from_millis(random.u64(..120))).await;
            autocommit(pool, pick(&mut random)).await;
        }
    };
    let transactions = async {
        loop {
            sleep(Duration::from_millis(seeds.u64(..600))).await;
            record(transaction(pool, &mut seeds)).await;
        }
    };
    tokio::select! {
        never = updates => never,
        never = transactions => never,
    }
}

/// A row to write. The last rows seldom change, so that an invalidation which was missed is not
/// soon made up for.
pub(super) fn pick(random: &mut Rng) -> usize {
    let last = random.usize(..ROWS);
    random.usize(..=last)
}

/// Updates one row in a statement of its own.
pub(super) async fn autocommit(pool: &PgPool, row: usize) {
    record(update(pool, row..row + 1)).await;
}

/// Updates a group of rows, waits, and mostly commits.
async fn transaction(pool: &PgPool, random: &mut Rng) -> sqlx::Result<Versions> {
    let mut transaction = pool.begin().await?;
    let versions = update(&mut *transaction, group(pick(random)).0).await?;
    sleep(Duration::from_millis(random.u64(..150))).await;
    if random.u8(..8) == 0 {
        return transaction.rollback().await.map(|()| Vec::new());
    }
    transaction.commit().await.map(|()| versions)
}

async fn update(database: impl PgExecutor<'_>, rows: Range<usize>) -> sqlx::Result<Versions> {
    let update = sqlx::query_as(
        "UPDATE rows SET counter = counter + 1 FROM life WHERE id >= $1 AND id < $2 \
         RETURNING id, base + counter",
    );
    update.bind(rows.start as i32).bind(rows.end as i32).fetch_all(database).await
}

/// A write that fails may have committed, but no read is owed it.
async fn record(write: impl Future<Output = sqlx::Result<Versions>>) {
    let Ok(Ok(versions)) = timeout(QUERY_TIMEOUT, write).await else {
        return Note::FailedWrite.record();
    };
    let since = now();
    for &(row, version) in &versions {
        Line::Floor(row as usize, Floor { version: version as u64, since }).record();
    }
    if !versions.is_empty() {
        Note::Write.record();
    }
}
