//! Running statements on the user's pool, each under a deadline.

use std::{collections::HashMap, fmt, time::Duration};

use cascache_core::{Bytes, Error, ErrorKind};
use sqlx::Pool;
use tokio::{
    sync::Mutex,
    time::{sleep, timeout},
};

use crate::{
    Dialect,
    statement::{Digest, Row, Statement, digest},
    table::Table,
};

/// The most keys in one statement.
pub(crate) const BATCH_KEYS: usize = 250;

const CONTENTION_PAUSE: Duration = Duration::from_millis(2);

/// The data of the keys that have a row; `None` where it has expired.
pub(crate) type Found = HashMap<Digest, Option<Bytes>>;

pub(crate) struct Database<DB: Dialect> {
    pub(crate) values: Table<DB>,
    pub(crate) fences: Table<DB>,
    pub(crate) pool: Pool<DB>,
    timeout: Duration,
    /// Where there is one writer, ours take turns here and not on the pool's connections.
    turn: Mutex<()>,
}

impl<DB: Dialect> Database<DB> {
    /// `prefix` must have been validated.
    pub(crate) fn new(pool: Pool<DB>, prefix: &str, timeout: Duration) -> Self {
        let values = Table::new(format!("{prefix}_values"));
        let fences = Table::new(format!("{prefix}_fences"));
        Self { values, fences, pool, timeout, turn: Mutex::new(()) }
    }

    pub(crate) fn tables(&self) -> [&Table<DB>; 2] {
        [&self.values, &self.fences]
    }

    pub(crate) async fn select(&self, table: &Table<DB>, keys: &[Digest]) -> Result<Found, Error> {
        let mut found = Found::with_capacity(keys.len());
        for batch in keys.chunks(BATCH_KEYS) {
            found.extend(by_key(self.read(table.select(batch)).await?));
        }
        Ok(found)
    }

    pub(crate) async fn read(&self, statement: Statement) -> Result<Vec<Row>, Error> {
        self.in_time(uncontended::<DB, _, _>(|| DB::fetch(&self.pool, statement.clone()))).await
    }

    pub(crate) async fn write(&self, statement: Statement) -> Result<Vec<Row>, Error> {
        self.write_with(|| Ok(statement.clone())).await
    }

    /// Runs a statement that is made anew for each attempt.
    pub(crate) async fn write_with(
        &self,
        mut statement: impl FnMut() -> Result<Statement, Error>,
    ) -> Result<Vec<Row>, Error> {
        let attempt = || {
            let call = statement().map(|statement| DB::fetch(&self.pool, statement));
            async {
                match call {
                    Ok(call) => call.await.map(Ok),
                    Err(error) => Ok(Err(error)),
                }
            }
        };
        self.in_time(async {
            let _turn = if DB::HAS_ONE_WRITER { Some(self.turn.lock().await) } else { None };
            uncontended::<DB, _, _>(attempt).await
        })
        .await?
    }

    pub(crate) async fn set_up(&self, script: String) -> Result<(), Error> {
        self.in_time(uncontended::<DB, _, _>(|| DB::set_up(&self.pool, script.clone()))).await
    }

    async fn in_time<T>(&self, call: impl Future<Output = sqlx::Result<T>>) -> Result<T, Error> {
        match timeout(self.timeout, call).await {
            Ok(result) => {
                result.map_err(|cause| Error::store(format!("{} failed", DB::NAME), cause))
            }
            Err(_) => {
                let message = format!("{} did not answer within {:?}", DB::NAME, self.timeout);
                Err(Error::new(ErrorKind::Store, message))
            }
        }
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

/// Repeats `attempt` while the database says that it lost a race and did nothing.
async fn uncontended<DB: Dialect, T, F: Future<Output = sqlx::Result<T>>>(
    mut attempt: impl FnMut() -> F,
) -> sqlx::Result<T> {
    loop {
        match attempt().await {
            Err(sqlx::Error::Database(error))
                if error.code().is_some_and(|code| DB::is_contention(&code)) => {}
            result => return result,
        }
        sleep(CONTENTION_PAUSE).await;
    }
}

pub(crate) fn digests(keys: &[&str]) -> Vec<Digest> {
    keys.iter().map(|key| digest(key)).collect()
}

pub(crate) fn by_key(rows: Vec<Row>) -> impl Iterator<Item = (Digest, Option<Bytes>)> {
    rows.into_iter().filter_map(|row| Some((row.key.try_into().ok()?, row.data.map(Bytes::from))))
}
