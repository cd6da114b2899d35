//! Running statements on the user's pool, each under a deadline.

use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use sqlx::{Pool, pool::PoolConnection};
use tokio::{runtime::is_rt_shutdown_err, time::sleep};

use super::{
    Driver,
    failure::{Unusable, failed, has_code},
    queue::Queue,
    statement::{Row, Statement},
    time::within,
};

const RETRY_PAUSE: Duration = Duration::from_millis(2);

pub(crate) struct Runner<DB: Driver> {
    pub(crate) pool: Pool<DB>,
    pub(crate) timeout: Duration,
    queue: Queue,
}

impl<DB: Driver> Runner<DB> {
    pub(crate) fn new(pool: Pool<DB>, timeout: Duration) -> Self {
        Self { timeout, queue: Queue::new(&pool), pool }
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

    async fn attempt(&self, statement: Statement) -> Result<Vec<Row>, Error> {
        let mut place = self.queue.wait(&statement).await?;
        let (mut connection, timeout) = (self.connection().await?, self.timeout);
        let call = async move {
            let outcome = DB::run(&mut connection, statement, timeout).await;
            // The next connection starts afresh, and its address may lead to the new primary.
            if outcome.as_ref().is_err_and(|error| error.downcast_ref::<Unusable>().is_some()) {
                connection.close_on_drop();
            }
            outcome
        };
        let Some(permit) = place.transfer.take() else { return call.await };
        // A transfer keeps its connection busy even if its caller gives up, so it keeps its permit.
        let transfer = tokio::spawn(async move {
            let _permit = permit;
            call.await
        });
        transfer.await.map_err(|cause| Error::store("a statement was cut short", cause))?
    }

    pub(crate) async fn connection(&self) -> Result<PoolConnection<DB>, Error> {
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

/// Whether the statement lost a race, or was given a connection whose runtime has ended.
fn is_passing<DB: Driver>(error: &Error) -> bool {
    match error.downcast_ref() {
        Some(sqlx::Error::Io(cause)) => is_rt_shutdown_err(cause),
        cause => has_code(cause, DB::is_contention),
    }
}
