//! [`SqlSource`]: the database as the source of invalidations.
//!
//! The triggers of a [watch](crate::watch) append the keys of each changed row to the
//! [log](crate::log), in the writer's transaction. A [commit](crate::commit) invalidates its own
//! rows before they are visible, and the [follower](crate::follow) applies everyone's.

mod builder;
mod declared;
mod subscription;

use std::{
    fmt,
    sync::{Arc, Weak},
    time::Duration,
};

pub use builder::SqlSourceBuilder;
use cascache_core::{
    Error,
    source::{Source, Subscriber, Subscription},
};
use sqlx::{Pool, Transaction};
use subscription::SqlSubscription;

use crate::{
    commit::{Commit, Committed, Locks, StrictError},
    dialect::Dialect,
    follow::Follower,
    log::Kind,
    watch::{InstalledRule, Outdated, Watch},
};

/// A source on PostgreSQL.
#[cfg(feature = "postgres")]
pub type PgSource = SqlSource<sqlx::Postgres>;

/// A source on SQLite.
#[cfg(feature = "sqlite")]
pub type SqliteSource = SqlSource<sqlx::Sqlite>;

/// Lets your database invalidate your caches. Clones share everything.
///
/// Say once which table feeds which keys with [`install`](Self::install), and pass the source to
/// each cache's builder. Any write, by any program, then reaches the cache within the polling
/// interval. There are two ways to leave no such moment:
///
/// - Pass the source's [`strict`](Self::strict) view instead, and each read waits for the log.
/// - End a transaction with [`commit`](Self::commit), and it is invalidated before it is visible,
///   even if the writer dies.
///
/// ```no_run
/// use cascache_sql::{Dialect, SqlSource, Watch, sqlx::Pool};
///
/// async fn example<DB: Dialect>(pool: Pool<DB>) -> Result<(), cascache_core::BoxError> {
///     let source = SqlSource::open(pool.clone()).await?;
///     source.install(&Watch::table("users").key("user", "{id}")).await?;
///
///     let transaction = pool.begin().await?;
///     // Change any rows of `users`.
///     source.commit(transaction).await?;
///     Ok(())
/// }
/// ```
///
/// A background task follows the log for as long as the source, or a cache built with it, is alive.
/// If its runtime ends, it goes on in the one that next uses such a cache.
pub struct SqlSource<DB: Dialect> {
    follower: Arc<Follower<DB>>,
    locks: Arc<Locks>,
    is_strict: bool,
}

impl<DB: Dialect> SqlSource<DB> {
    /// [Opens](SqlSourceBuilder::open) a source with the default options.
    pub async fn open(pool: Pool<DB>) -> Result<Self, Error> {
        Self::builder(pool).open().await
    }

    /// Opens a source on the database at `url`, with the default options and a small pool of its own.
    ///
    /// Use it if your service has another driver, or another version of sqlx. For other options,
    /// see [`SqlSourceBuilder::connect`].
    pub async fn connect(url: &str) -> Result<Self, Error> {
        SqlSourceBuilder::connect(url).await?.open().await
    }

    /// A view of this source that makes a cache strict: **a read reflects every transaction that
    /// committed before the read began, whoever wrote it, on every replica.**
    ///
    /// Each read waits for one query to the database, which all the reads of that moment share. The
    /// queries run on one more connection beside the pool. If one fails, or takes longer than the
    /// [`timeout`](SqlSourceBuilder::timeout), its reads miss.
    ///
    /// ```no_run
    /// use cascache::Cache;
    /// use cascache_sql::{Dialect, SqlSource, Watch};
    ///
    /// async fn names<DB: Dialect>(url: &str) -> Result<Cache<String>, cascache::Error> {
    ///     let source = SqlSource::<DB>::connect(url).await?.strict();
    ///     source.install(&Watch::table("users").key("name", "{id}")).await?;
    ///     Cache::builder("name").source(&source).in_memory(10_000)
    /// }
    /// ```
    #[must_use]
    pub fn strict(&self) -> Self {
        Self { is_strict: true, ..self.clone() }
    }

    /// Starts setting up a source on `pool`, which must lead to the primary.
    pub fn builder(pool: Pool<DB>) -> SqlSourceBuilder<DB> {
        SqlSourceBuilder::new(pool)
    }

    /// Creates the triggers of `watch`, all or none. It leaves alone what is right already, and any
    /// number of processes may call it at once. If it changes anything, the caches that the watch
    /// feeds are cleared within a second.
    ///
    /// A missing table or column, a column whose text varies and a malformed template are
    /// [`Config`](cascache_core::ErrorKind::Config) errors that name it.
    pub async fn install(&self, watch: &Watch) -> Result<(), Error> {
        self.follower.database().install(watch, Outdated::Keep).await?;
        self.follower.check_catalog();
        Ok(())
    }

    /// Like [`install`](Self::install), but it also replaces the watch's
    /// [outdated](InstalledRule::is_outdated) rules, in the same transaction. Call it once no
    /// process of the release that installed them is left.
    pub async fn upgrade(&self, watch: &Watch) -> Result<(), Error> {
        self.follower.database().install(watch, Outdated::Replace).await?;
        self.follower.check_catalog();
        Ok(())
    }

    /// Checks that `watch` is installed, and fails with an error that names what differs. It
    /// changes nothing.
    pub async fn verify(&self, watch: &Watch) -> Result<(), Error> {
        self.follower.database().verify(watch).await
    }

    /// Removes the rules of `watch`, and no others. Their table need not exist any more.
    pub async fn uninstall(&self, watch: &Watch) -> Result<(), Error> {
        self.follower.database().uninstall(watch).await
    }

    /// Lists every rule that is installed on this source's log, by any program, with its health.
    pub async fn rules(&self) -> Result<Vec<InstalledRule>, Error> {
        self.follower.database().rules().await
    }

    /// Removes one rule of the [listing](Self::rules). It does nothing if the rule is gone.
    pub async fn remove_rule(&self, rule: &InstalledRule) -> Result<(), Error> {
        self.follower.database().remove_rule(rule).await
    }

    /// Removes every rule, the log with its tables and functions, and the
    /// [schema](SqlSourceBuilder::schema) if a source created it and it holds nothing else.
    ///
    /// The caches of every source on this log give no hit afterwards.
    pub async fn remove_everything(&self) -> Result<(), Error> {
        self.follower.database().remove_everything().await?;
        self.follower.check_catalog();
        Ok(())
    }

    /// Invalidates all that `transaction` has changed, and commits it.
    ///
    /// An error is always the database's, as from `Transaction::commit`. If a cache fails, the
    /// transaction commits all the same and the result is [`Committed::Deferred`].
    ///
    /// # Cancel safety
    /// A dropped call may or may not have committed. If it has, nothing is lost: it is as strict as
    /// if it had returned.
    pub async fn commit(&self, transaction: Transaction<'static, DB>) -> sqlx::Result<Committed> {
        self.follower.keep_running();
        Commit::prepare(&self.follower, &self.locks, transaction).await?.finish().await
    }

    /// Like [`commit`](Self::commit), but rolls back instead of committing without its
    /// invalidation. Writes then fail while the store is down.
    ///
    /// On SQLite, shared fences are invalidated after the commit. If that fails the call still
    /// succeeds, and this process bypasses the keys.
    pub async fn commit_strict(
        &self,
        transaction: Transaction<'static, DB>,
    ) -> Result<(), StrictError> {
        self.follower.keep_running();
        let commit = Commit::prepare(&self.follower, &self.locks, transaction).await;
        let mut commit = commit.map_err(StrictError::Database)?;
        if let Some(obstacle) = commit.obstacle.take() {
            commit.roll_back().await;
            return Err(StrictError::RolledBack(obstacle));
        }
        commit.finish().await.map(drop).map_err(StrictError::Database)
    }

    /// Names a key of the cache `namespace` inside a transaction, as a trigger would. It takes
    /// effect if the transaction commits.
    pub async fn invalidate(
        &self,
        transaction: &mut DB::Connection,
        namespace: &str,
        key: &str,
    ) -> sqlx::Result<()> {
        self.append(transaction, namespace, Kind::Key, key).await
    }

    /// Like [`invalidate`](Self::invalidate), for a tag.
    pub async fn invalidate_tag(
        &self,
        transaction: &mut DB::Connection,
        namespace: &str,
        tag: &str,
    ) -> sqlx::Result<()> {
        self.append(transaction, namespace, Kind::Tag, tag).await
    }

    /// Like [`invalidate`](Self::invalidate), for the whole namespace.
    pub async fn clear(
        &self,
        transaction: &mut DB::Connection,
        namespace: &str,
    ) -> sqlx::Result<()> {
        self.append(transaction, namespace, Kind::Clear, "").await
    }

    /// Returns once everything that was committed before the call has been invalidated in this
    /// source's caches. It leaves no work to another process, so a stalled one cannot hold it up.
    /// Calls that are made together share one pass.
    pub async fn sync(&self) -> Result<(), Error> {
        self.follower.sync().await
    }

    /// Removes the log's old rows now, as the follower does each minute, and returns their number.
    pub async fn prune(&self) -> Result<u64, Error> {
        self.follower.prune().await
    }

    /// Waits up to `limit` until `standby` has replayed all that the primary has now. A loader that
    /// calls this first may then read on that connection. On SQLite it returns at once.
    ///
    /// It needs PostgreSQL's own streaming replication. Amazon Aurora's replicas do not report how far
    /// they have replayed, so load from the writer there.
    pub async fn wait_for_standby(
        &self,
        standby: &mut DB::Connection,
        limit: Duration,
    ) -> Result<(), Error> {
        self.follower.database().wait_for_standby(standby, limit).await
    }

    fn subscription(&self, cache: &Weak<dyn Subscriber>) -> Result<SqlSubscription<DB>, Error> {
        let cache = cache.upgrade().ok_or_else(|| Error::config("the cache has been dropped"))?;
        if cache.namespace().name().contains('\0') {
            return Err(Error::config(NUL_IN_NAMESPACE));
        }
        Ok(SqlSubscription {
            follower: Arc::clone(&self.follower),
            locks: Arc::clone(&self.locks),
            cache: self.follower.add(&cache, self.is_strict),
            probes: !self.is_strict || cache.shares_fences(),
        })
    }

    async fn append(
        &self,
        connection: &mut DB::Connection,
        namespace: &str,
        kind: Kind,
        name: &str,
    ) -> sqlx::Result<()> {
        // PostgreSQL would fail the whole transaction over a NUL.
        if namespace.contains('\0') {
            return Err(sqlx::Error::InvalidArgument(NUL_IN_NAMESPACE.to_owned()));
        }
        let (kind, name) = if name.contains('\0') { (Kind::Clear, "") } else { (kind, name) };
        let row = [namespace, kind.name(), name];
        DB::append(connection, &self.follower.database().log, row).await
    }
}

const NUL_IN_NAMESPACE: &str = "SQL cannot hold the namespace's NUL character: rename the cache";

impl<DB: Dialect> Source for SqlSource<DB> {
    fn subscribe(&self, cache: Weak<dyn Subscriber>) -> Result<Box<dyn Subscription>, Error> {
        Ok(Box::new(self.subscription(&cache)?))
    }
}

impl<DB: Dialect> Clone for SqlSource<DB> {
    fn clone(&self) -> Self {
        let (follower, locks) = (Arc::clone(&self.follower), Arc::clone(&self.locks));
        Self { follower, locks, is_strict: self.is_strict }
    }
}

impl<DB: Dialect> fmt::Debug for SqlSource<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let database = self.follower.database();
        f.debug_struct("SqlSource")
            .field("log", &database.log.name("log"))
            .field("is_strict", &self.is_strict)
            .field("options", &database.options)
            .finish_non_exhaustive()
    }
}
