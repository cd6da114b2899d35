//! Running statements on the user's pool, each under a deadline.

use std::{collections::HashMap, fmt, pin::pin, time::Duration};

use cascache_core::{Bytes, Error, ErrorKind};
use sqlx::{Pool, pool::PoolConnection};
use tokio::{
    runtime::is_rt_shutdown_err,
    time::{sleep, timeout},
};

use crate::{
    Dialect,
    dialect::failed,
    statement::{Digest, Row, Statement, digest},
    table::{Contents, Table},
    turns::Turns,
};

/// The most keys in one statement.
pub(crate) const BATCH_KEYS: usize = 250;

const RETRY_PAUSE: Duration = Duration::from_millis(2);

/// A deadline runs out in this many timers, one after another. However long the process stalls,
/// that uses up only one of them.
const TIMERS: u32 = 4;

/// The data of the keys that have a row; `None` where it has expired.
pub(crate) type Found = HashMap<Digest, Option<Bytes>>;

pub(crate) struct Database<DB: Dialect> {
    pub(crate) values: Table<DB>,
    pub(crate) fences: Table<DB>,
    pub(crate) pool: Pool<DB>,
    timeout: Duration,
    turns: Turns,
}

impl<DB: Dialect> Database<DB> {
    /// `prefix` must have been validated.
    pub(crate) fn new(pool: Pool<DB>, prefix: &str, timeout: Duration) -> Self {
        let values = Table::new(format!("{prefix}_values"), Contents::Values);
        let fences = Table::new(format!("{prefix}_fences"), Contents::Fences);
        Self { values, fences, timeout, turns: Turns::new(&pool), pool }
    }

    pub(crate) fn tables(&self) -> [&Table<DB>; 2] {
        [&self.values, &self.fences]
    }

    pub(crate) async fn select(&self, table: &Table<DB>, keys: &[Digest]) -> Result<Found, Error> {
        let mut found = Found::with_capacity(keys.len());
        for batch in keys.chunks(BATCH_KEYS) {
            found.extend(by_key(self.run(table.select(batch)).await?));
        }
        Ok(found)
    }

    /// Runs a statement that is safe to repeat.
    pub(crate) async fn run(&self, statement: Statement) -> Result<Vec<Row>, Error> {
        self.run_with(|| Ok(statement.clone())).await
    }

    /// Runs a statement that is made anew for each attempt.
    pub(crate) async fn run_with(
        &self,
        mut statement: impl FnMut() -> Result<Statement, Error>,
    ) -> Result<Vec<Row>, Error> {
        self.persist(|| {
            let statement = statement();
            async { self.attempt(statement?).await }
        })
        .await
    }

    pub(crate) async fn set_up(&self, script: String) -> Result<(), Error> {
        self.persist(|| async { DB::set_up(self.connection().await?, script.clone()).await }).await
    }

    async fn attempt(&self, statement: Statement) -> Result<Vec<Row>, Error> {
        let mut turn = self.turns.wait(&statement).await?;
        let call = DB::run(self.connection().await?, statement, self.timeout);
        let Some(permit) = turn.transfer.take() else { return call.await };
        // A transfer keeps its connection busy even if its caller gives up, so it keeps its permit.
        let transfer = tokio::spawn(async move {
            let _permit = permit;
            call.await
        });
        transfer.await.map_err(|cause| Error::store("a statement was cut short", cause))?
    }

    async fn connection(&self) -> Result<PoolConnection<DB>, Error> {
        self.pool.acquire().await.map_err(failed::<DB>)
    }

    /// Repeats `attempt`, until the deadline, while it fails through no fault of the database.
    async fn persist<T, F: Future<Output = Result<T, Error>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T, Error> {
        let mut call = pin!(async {
            loop {
                match attempt().await {
                    Err(error) if is_passing::<DB>(&error) => {}
                    outcome => return outcome,
                }
                sleep(RETRY_PAUSE).await;
            }
        });
        for _ in 0..TIMERS {
            if let Ok(outcome) = timeout(self.timeout / TIMERS, &mut call).await {
                return outcome;
            }
        }
        let message = format!("{} did not answer within {:?}", DB::NAME, self.timeout);
        Err(Error::new(ErrorKind::Store, message))
    }
}

impl<DB: Dialect> fmt::Debug for Database<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(DB::NAME)
            .field("tables", &self.tables().map(Table::name))
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}

/// Whether the statement lost a race, or was given a connection whose runtime has ended.
fn is_passing<DB: Dialect>(error: &Error) -> bool {
    match error.downcast_ref() {
        Some(sqlx::Error::Database(cause)) => {
            cause.code().is_some_and(|code| DB::is_contention(&code))
        }
        Some(sqlx::Error::Io(cause)) => is_rt_shutdown_err(cause),
        _ => false,
    }
}

pub(crate) fn digests(keys: &[&str]) -> Vec<Digest> {
    keys.iter().map(|key| digest(key)).collect()
}

pub(crate) fn by_key(rows: Vec<Row>) -> impl Iterator<Item = (Digest, Option<Bytes>)> {
    rows.into_iter().filter_map(|row| Some((row.key.try_into().ok()?, row.data.map(Bytes::from))))
}
