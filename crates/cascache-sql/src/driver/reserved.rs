//! A connection beside the user's pool, which a full pool cannot take away.

use std::time::Duration;

use cascache_core::Error;
use sqlx::{Connection, Pool};
use tokio::{sync::Mutex, time::Instant};

use super::{
    Driver,
    failure::{failed, is_outage},
    runner::Runner,
    statement::{Row, Statement},
    time::within,
};

/// It is closed after this long without a statement, or sooner if the pool's are.
const LONGEST_IDLE: Duration = Duration::from_secs(60);

/// How long a server gets to take note of a connection's end.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);

/// It is opened when it is needed, and renewed as the pool's connections are.
pub(crate) struct ReservedConnection<DB: Driver>(Mutex<Option<Open<DB>>>);

struct Open<DB: Driver> {
    connection: DB::Connection,
    opened: Instant,
    used: Instant,
}

impl<DB: Driver> ReservedConnection<DB> {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Runs a statement that is safe to repeat, under the runner's deadline.
    pub(crate) async fn run(
        &self,
        runner: &Runner<DB>,
        statement: Statement,
    ) -> Result<Vec<Row>, Error> {
        runner.persist(|| self.attempt(runner, &statement)).await
    }

    pub(crate) async fn close_if_idle(&self, pool: &Pool<DB>) {
        let limit = pool.options().get_idle_timeout().unwrap_or(LONGEST_IDLE).min(LONGEST_IDLE);
        let is_idle = |open: &mut Open<DB>| open.used.elapsed() >= limit;
        let idle = self.0.try_lock().ok().and_then(|mut slot| slot.take_if(is_idle));
        if let Some(idle) = idle {
            idle.close().await;
        }
    }

    /// The connection is out of its slot meanwhile, so one that fails or is given up on is dropped.
    async fn attempt(&self, runner: &Runner<DB>, statement: &Statement) -> Result<Vec<Row>, Error> {
        let mut slot = self.0.lock().await;
        let lifetime = runner.pool.options().get_max_lifetime().unwrap_or(Duration::MAX);
        if let Some(old) = slot.take_if(|open| open.opened.elapsed() >= lifetime) {
            old.close().await;
        }
        loop {
            let (mut open, is_new) = match slot.take() {
                Some(open) => (open, false),
                None => (Box::pin(Open::new(&runner.pool)).await?, true),
            };
            match DB::run(&mut open.connection, statement.clone(), runner.timeout).await {
                Ok(rows) => {
                    *slot = Some(Open { used: Instant::now(), ..open });
                    return Ok(rows);
                }
                // It may have been cut while it was idle.
                Err(error) if !is_new && is_outage::<DB>(&error) => {}
                Err(error) => return Err(error),
            }
        }
    }
}

impl<DB: Driver> Open<DB> {
    /// It goes through a pool with the same options, so that the user's `after_connect` runs, and
    /// it uses the address and the password that the user's pool has now.
    async fn new(pool: &Pool<DB>) -> Result<Self, Error> {
        let options = pool.options().clone().min_connections(0).max_connections(1);
        let options = options.idle_timeout(None).max_lifetime(None);
        let twin = options.connect_lazy_with((*pool.connect_options()).clone());
        let connection = twin.acquire().await.map_err(failed::<DB>)?.detach();
        let now = Instant::now();
        Ok(Self { connection, opened: now, used: now })
    }

    async fn close(self) {
        within(CLOSE_TIMEOUT, self.connection.close()).await;
    }
}
