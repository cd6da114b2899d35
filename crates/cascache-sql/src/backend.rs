//! [`SqlBackend`]: the database as a store, and its options.

use std::{sync::Arc, time::Duration};

use cascache_core::{Error, Split};
use sqlx::Pool;

use crate::{
    dialect::Dialect,
    driver::check_prefix,
    store::{SqlProvider, SqlVersionStore, Swept, Tables, set_up, sweep},
};

const DEFAULT_PREFIX: &str = "cascache";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// Two tables in your database, one of values and one of fences. Clones share them.
///
/// A background task removes expired rows for as long as the backend, or anything made from it,
/// is alive. If its runtime ends, it goes on in the one that makes the next call.
#[derive(Debug)]
pub struct SqlBackend<DB: Dialect> {
    shared: Arc<Swept<DB>>,
}

impl<DB: Dialect> Clone for SqlBackend<DB> {
    fn clone(&self) -> Self {
        Self { shared: Arc::clone(&self.shared) }
    }
}

impl<DB: Dialect> SqlBackend<DB> {
    /// [Opens](SqlBackendBuilder::open) a backend with the default options.
    pub async fn open(pool: Pool<DB>) -> Result<Self, Error> {
        Self::builder(pool).open().await
    }

    /// Starts setting up a backend on `pool`.
    pub fn builder(pool: Pool<DB>) -> SqlBackendBuilder<DB> {
        SqlBackendBuilder {
            pool,
            prefix: DEFAULT_PREFIX.to_owned(),
            timeout: DEFAULT_TIMEOUT,
            sweep_interval: Some(DEFAULT_SWEEP_INTERVAL),
        }
    }

    /// A store with both values and fences in the database.
    pub fn store(&self) -> Split<SqlProvider<DB>, SqlVersionStore<DB>> {
        Split::new(self.provider(), self.version_store())
    }

    /// The half that holds values, to pair with another shared version store.
    pub fn provider(&self) -> SqlProvider<DB> {
        SqlProvider::new(Arc::clone(&self.shared))
    }

    /// The half that holds fences, to pair with any provider.
    pub fn version_store(&self) -> SqlVersionStore<DB> {
        SqlVersionStore::new(Arc::clone(&self.shared))
    }

    /// Removes expired rows now, 500 at a time, and returns how many there were.
    pub async fn sweep(&self) -> Result<u64, Error> {
        sweep(self.shared.tables()).await
    }
}

/// The options of a [`SqlBackend`].
#[derive(Debug)]
#[must_use]
pub struct SqlBackendBuilder<DB: Dialect> {
    pool: Pool<DB>,
    prefix: String,
    timeout: Duration,
    sweep_interval: Option<Duration>,
}

impl<DB: Dialect> SqlBackendBuilder<DB> {
    /// Names the tables `{prefix}_values` and `{prefix}_fences`. The default is `cascache`.
    ///
    /// A prefix is 1 to 48 of `a-z`, `0-9` and `_`, and starts with a letter.
    pub fn table_prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// The deadline of one statement, waiting for a connection included. The default is 5 seconds.
    ///
    /// A statement covers up to 250 keys and 4 MiB of written values.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The pause between background sweeps. The default is 1 minute.
    ///
    /// With `None` there are none, and calling [`SqlBackend::sweep`] is up to you.
    pub fn sweep_interval(self, interval: impl Into<Option<Duration>>) -> Self {
        Self { sweep_interval: interval.into(), ..self }
    }

    /// Checks the options, creates the tables if they are missing, and starts sweeping. Any number
    /// of processes may do so at once. It needs a tokio runtime.
    pub async fn open(self) -> Result<SqlBackend<DB>, Error> {
        check_prefix(&self.prefix)?;
        if self.timeout.is_zero() {
            return Err(Error::config("the SQL timeout is zero: pass a positive duration"));
        }
        if self.sweep_interval == Some(Duration::ZERO) {
            return Err(Error::config("sweep_interval is zero: pass a positive duration, or None"));
        }
        let mut tables = Tables::new(self.pool, &self.prefix, self.timeout);
        set_up(&mut tables).await?;
        Ok(SqlBackend { shared: Arc::new(Swept::start(tables, self.sweep_interval)) })
    }
}
