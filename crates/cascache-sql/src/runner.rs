//! Running statements on the user's pool, each under a deadline.

use std::{pin::pin, time::Duration};

use cascache_core::{Error, ErrorKind};
use sqlx::{Pool, pool::PoolConnection};
use tokio::{
    runtime::is_rt_shutdown_err,
    time::{sleep, timeout},
};

use crate::{
    Dialect,
    dialect::failed,
    statement::{Row, Statement},
    turns::Turns,
};

const RETRY_PAUSE: Duration = Duration::from_millis(2);

/// A deadline runs out in this many timers, one after another. However long the process stalls,
/// that uses up only one of them.
const TIMERS: u32 = 4;

pub(crate) struct Runner<DB: Dialect> {
    pub(crate) pool: Pool<DB>,
    pub(crate) timeout: Duration,
    turns: Turns,
}

impl<DB: Dialect> Runner<DB> {
    pub(crate) fn new(pool: Pool<DB>, timeout: Duration) -> Self {
        Self { timeout, turns: Turns::new(&pool), pool }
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
    pub(crate) async fn persist<T, F: Future<Output = Result<T, Error>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T, Error> {
        let call = async {
            loop {
                match attempt().await {
                    Err(error) if is_passing::<DB>(&error) => {}
                    outcome => return outcome,
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        if let Some(outcome) = within(self.timeout, call).await {
            return outcome;
        }
        let message = format!("{} did not answer within {:?}", DB::NAME, self.timeout);
        Err(Error::new(ErrorKind::Store, message))
    }
}

/// The result of `call`, unless it takes longer than `limit`.
pub(crate) async fn within<T>(limit: Duration, call: impl Future<Output = T>) -> Option<T> {
    let mut call = pin!(call);
    for _ in 0..TIMERS {
        if let Ok(outcome) = timeout(limit / TIMERS, &mut call).await {
            return Some(outcome);
        }
    }
    None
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
