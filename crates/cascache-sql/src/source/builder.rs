//! Setting up a source.

use std::{sync::Arc, time::Duration};

use cascache_core::{Error, ErrorKind, limits::MAX_NAMESPACE_LEN};
use sqlx::{ConnectOptions, Connection, Pool, pool::PoolOptions};

use super::SqlSource;
use crate::{
    dialect::Dialect,
    driver::{Runner, Unusable, check_prefix, failed, within},
    follow::Follower,
    log::{Database, Log, Options},
    watch::Watch,
};

/// PostgreSQL would cut a longer name short.
const MAX_SCHEMA_LEN: usize = 63;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// The size of a pool that the source makes for itself.
const OWN_POOL_SIZE: u32 = 4;

/// The options of a [`SqlSource`].
#[derive(Debug)]
#[must_use]
pub struct SqlSourceBuilder<DB: Dialect> {
    pool: Pool<DB>,
    prefix: String,
    schema: Option<String>,
    timeout: Duration,
    options: Options,
}

impl<DB: Dialect> SqlSourceBuilder<DB> {
    pub(super) fn new(pool: Pool<DB>) -> Self {
        let options = Options {
            group: "default".to_owned(),
            poll_interval: Duration::from_millis(50),
            max_lag: None,
            max_wait: Duration::from_millis(250),
            retention: Duration::from_secs(3600),
        };
        Self {
            pool,
            prefix: "cascache".to_owned(),
            schema: None,
            timeout: DEFAULT_TIMEOUT,
            options,
        }
    }

    /// Starts setting up a source on the database at `url`, with a pool of up to four connections.
    ///
    /// The URL is like `postgres://user:password@host/database` or `sqlite://path/to/file.db`. It
    /// fails if the database cannot be reached, and no error repeats the URL.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        let scheme = url.split_once("://").map(|(scheme, _)| scheme);
        let options = url.parse::<<DB::Connection as Connection>::Options>().ok();
        let options = options.filter(|_| scheme.is_none_or(|it| DB::URL_SCHEMES.contains(&it)));
        let options = options.ok_or_else(|| {
            let (name, scheme) = (DB::NAME, DB::URL_SCHEMES[0]);
            Error::config(format!(
                "the URL is not one of {name}: start it with {scheme}://, check its parameters, and \
                 percent-encode any special character in a password"
            ))
        })?;
        // A pool would try again and again, and then report only that its time ran out.
        let Some(trial) = within(DEFAULT_TIMEOUT, options.connect()).await else {
            let message = format!("{} did not answer within {DEFAULT_TIMEOUT:?}", DB::NAME);
            return Err(Error::new(ErrorKind::Store, message));
        };
        let trial = trial.map_err(failed::<DB>)?;
        let pool = PoolOptions::new().max_connections(OWN_POOL_SIZE).connect_lazy_with(options);
        within(DEFAULT_TIMEOUT, trial.close()).await;
        Ok(Self::new(pool))
    }

    /// Starts the names of the source's tables, functions and triggers. Default: `cascache`.
    ///
    /// A prefix is 1 to 48 of `a-z`, `0-9` and `_`, and starts with a letter.
    pub fn table_prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// Keeps the source's tables and functions in this schema, on PostgreSQL, and creates it if it
    /// is missing. Default: the first schema on the search path that has the log, or else the
    /// current one.
    ///
    /// Default privileges on your own schema then do not reach the log. Every process must name
    /// the same schema, since another schema is another log.
    pub fn schema(self, schema: impl Into<String>) -> Self {
        Self { schema: Some(schema.into()), ..self }
    }

    /// Names the store that this source's caches share their fences in. Default: `default`.
    ///
    /// One process follows the log for all of its group. So if a namespace is cached in two stores,
    /// such as a Redis in each region, each **must** have a group of its own.
    pub fn group(mut self, group: impl Into<String>) -> Self {
        self.options.group = group.into();
        self
    }

    /// How often to check the log for changes, if any cache is not strict. Default: 50 ms.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.options.poll_interval = interval;
        self
    }

    /// Gives no hit while the last complete pass began more than `lag` ago, which bounds how long
    /// any write can go unseen. Default: none, so hits go on while the database is down.
    pub fn max_lag(mut self, lag: Duration) -> Self {
        self.options.max_lag = Some(lag);
        self
    }

    /// How long a read waits for a writer that holds its key, or a read that is not strict for the
    /// follower's first pass. After that it loads, and stores nothing. Default: 250 ms.
    pub fn max_wait(mut self, wait: Duration) -> Self {
        self.options.max_wait = wait;
        self
    }

    /// How long the log keeps a row at least. A cache that falls further behind is cleared. Of all
    /// the processes on one log, the shortest counts. Default: 1 hour.
    pub fn retention(mut self, retention: Duration) -> Self {
        self.options.retention = retention;
        self
    }

    /// The deadline of one statement, of a strict read's wait for its pass, of a commit's wait for a
    /// lock, and of an invalidation. Default: 5 seconds.
    ///
    /// Each time that an invalidation by the follower runs out, the cache's next one gets twice as
    /// long, up to 64 times this.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Checks the options, creates the log if it is missing, and starts the follower. Any number of
    /// processes may do so at once. It needs a tokio runtime.
    pub async fn open(self) -> Result<SqlSource<DB>, Error> {
        let database = self.locate().await?;
        database.create_log().await?;
        let follower = Arc::new(Follower::start(database).await?);
        Ok(SqlSource { follower, locks: Arc::default(), is_strict: false })
    }

    /// The SQL that `open` and `install` would run for these watches on a database that has none of
    /// it, to put in a migration. It reads the tables' definitions and changes nothing.
    ///
    /// The SQL is safe to run twice. Run it in one transaction, and check it at start-up with
    /// [`SqlSource::verify`].
    pub async fn migration(self, watches: &[Watch]) -> Result<String, Error> {
        self.locate().await?.migration(watches).await
    }

    async fn locate(self) -> Result<Database<DB>, Error> {
        self.check()?;
        let Self { pool, prefix, schema, timeout, options } = self;
        let (runner, log) = (
            Runner::new(pool, timeout),
            Log { prefix, schema: None, is_schema_named: schema.is_some(), is_unicode: true },
        );
        let mut database = Database { runner, log, options };
        database.locate(schema.as_deref()).await.map_err(Unusable::blame_set_up)?;
        Ok(database)
    }

    fn check(&self) -> Result<(), Error> {
        let Options { group, poll_interval, max_lag, max_wait, retention } = &self.options;
        check_prefix(&self.prefix)?;
        let is_name = |it: &String| (1..=MAX_SCHEMA_LEN).contains(&it.len()) && !it.contains('\0');
        if !self.schema.as_ref().is_none_or(is_name) {
            let limit = format!("1 to {MAX_SCHEMA_LEN} bytes, with no NUL");
            return Err(Error::config(format!("the schema is not a usable name: pass {limit}")));
        }
        let durations = [
            ("poll_interval", poll_interval),
            ("max_wait", max_wait),
            ("retention", retention),
            ("the source's timeout", &self.timeout),
        ];
        if let Some((name, _)) = durations.iter().find(|(_, duration)| duration.is_zero()) {
            return Err(Error::config(format!("{name} is zero: pass a positive duration")));
        }
        if max_lag.is_some_and(|lag| lag <= *poll_interval) {
            return Err(Error::config(
                "max_lag is no longer than poll_interval, so hits would stop between passes: \
                 allow a few intervals",
            ));
        }
        if group.len() > MAX_NAMESPACE_LEN || group.contains('\0') {
            let limit = format!("up to {MAX_NAMESPACE_LEN} bytes, with no NUL");
            return Err(Error::config(format!("the group is not a usable name: pass {limit}")));
        }
        Ok(())
    }
}
