//! The database as the source of invalidations.
//!
//! Triggers append the keys of each changed row to a log, in the writer's transaction. A [`commit`]
//! invalidates its own rows behind the [`gate`], and the [`follower`] applies everyone's.

// Some types are `pub` because the sealed trait names them. Each database reads only a part.
#![allow(unreachable_pub)]
#![cfg_attr(not(all(feature = "postgres", feature = "sqlite")), allow(dead_code))]

mod audit;
mod builder;
mod commit;
mod cursor;
pub(crate) mod database;
pub(crate) mod driver;
mod feed;
mod follower;
pub(crate) mod gate;
mod install;
pub(crate) mod log;
mod pass;
pub(crate) mod position;
mod prune;
mod stack;
mod standby;
mod template;
mod turn;
pub(crate) mod watch;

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
use commit::Commit;
pub use commit::{Committed, StrictError};
use follower::Follower;
use log::Kind;
use pass::Mode;
use sqlx::{Pool, Transaction};
use turn::Turn;
pub use watch::Watch;

use crate::Dialect;

/// Lets your database invalidate your caches. Clones share everything.
///
/// Say once which table feeds which keys with [`install`](Self::install), and pass the source to
/// each cache's builder. A transaction that ends with [`commit`](Self::commit) is then invalidated
/// before it is visible, even if the writer dies. Any other write, by any program, follows within
/// the polling interval.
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
}

impl<DB: Dialect> SqlSource<DB> {
    /// [Opens](SqlSourceBuilder::open) a source with the default options.
    pub async fn open(pool: Pool<DB>) -> Result<Self, Error> {
        Self::builder(pool).open().await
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
        self.follower.database.install(watch).await?;
        self.follower.feeds().iter().for_each(|feed| feed.state.lock().audited = None);
        Ok(())
    }

    /// Checks that `watch` is installed, and fails with an error that names what differs. It
    /// changes nothing.
    pub async fn verify(&self, watch: &Watch) -> Result<(), Error> {
        self.follower.database.verify(watch).await
    }

    /// Removes the rules of `watch`, and no others. Their table need not exist any more.
    pub async fn uninstall(&self, watch: &Watch) -> Result<(), Error> {
        self.follower.database.uninstall(watch).await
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
        Commit::prepare(&self.follower, transaction).await?.finish().await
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
        let commit = Commit::prepare(&self.follower, transaction).await;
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
    /// source's caches. It does the work itself, so a stalled process cannot hold it up.
    pub async fn sync(&self) -> Result<(), Error> {
        self.follower.keep_running();
        let turns = self.follower.feeds().into_iter().map(Turn::extra).collect();
        self.follower.pass(turns, Mode::Sync).await
    }

    /// Removes the log's old rows now, as the follower does each minute, and returns their number.
    pub async fn prune(&self) -> Result<u64, Error> {
        self.follower.database.prune().await
    }

    /// Waits up to `limit` until `standby` has replayed all that the primary has now. A loader that
    /// calls this first may then read on that connection. On SQLite it returns at once.
    pub async fn wait_for_standby(
        &self,
        standby: &mut DB::Connection,
        limit: Duration,
    ) -> Result<(), Error> {
        self.follower.database.wait_for_standby(standby, limit).await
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
        DB::append(connection, &self.follower.database.log, row).await
    }
}

const NUL_IN_NAMESPACE: &str = "SQL cannot hold the namespace's NUL character: rename the cache";

impl<DB: Dialect> Source for SqlSource<DB> {
    fn subscribe(&self, cache: Weak<dyn Subscriber>) -> Result<Box<dyn Subscription>, Error> {
        let cache = cache.upgrade().ok_or_else(|| Error::config("the cache has been dropped"))?;
        if cache.namespace().name().contains('\0') {
            return Err(Error::config(NUL_IN_NAMESPACE));
        }
        Ok(self.follower.subscribe(&cache))
    }
}

impl<DB: Dialect> Clone for SqlSource<DB> {
    fn clone(&self) -> Self {
        Self { follower: Arc::clone(&self.follower) }
    }
}

impl<DB: Dialect> fmt::Debug for SqlSource<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let database = &self.follower.database;
        f.debug_struct("SqlSource")
            .field("log", &database.log.name("log"))
            .field("options", &database.options)
            .finish_non_exhaustive()
    }
}
