//! Committing with the cache: read the transaction's rows, lock, invalidate, and only then commit.

use std::{collections::BTreeSet, sync::Arc};

use cascache_core::{
    BoxError, Error, ErrorKind,
    event::EventKind,
    source::{Changes, Subscriber},
};
use futures_util::future::join_all;
use sqlx::Transaction;

use super::{
    CommitDialect,
    outcome::Committed,
    probe::{LocalLock, Locks},
    slots::{Slot, name_slot, namespace_slot},
};
use crate::{
    driver::{ReservedConnection, Row, has_code, within},
    follow::{Barrier, FollowedCache, Follower, Stack, check_stack, with_layers},
    log::{PAGE_ROWS, Page, Status},
};

const SAVEPOINT: &str = "SAVEPOINT cascache; ";
const RECOVER: &str = "ROLLBACK TO SAVEPOINT cascache";

type Target = (Arc<FollowedCache>, Arc<dyn Subscriber>);

/// A transaction that has been locked and invalidated. Dropping it rolls it back.
pub(crate) struct Commit<DB: CommitDialect> {
    transaction: Transaction<'static, DB>,
    follower: Arc<Follower<DB>>,
    /// The first reason why it is not strict.
    pub(crate) obstacle: Option<Error>,
    /// Whether it has got every lock that it has asked for.
    is_locked: bool,
    /// The caches that it changes.
    caches: Vec<Target>,
    /// Its slots, where the database cannot hold them.
    held: Option<LocalLock>,
    /// What tells caches that its tags are about to change.
    holds: Vec<Box<dyn Send + Sync>>,
    /// What is to be invalidated once it has committed.
    afterwards: Vec<(Arc<dyn Subscriber>, Changes, Vec<Barrier>)>,
    /// The `id` of the last row of the log that it has read.
    last: u64,
}

impl<DB: CommitDialect> Commit<DB> {
    /// It fails only if the transaction can no longer commit.
    pub(crate) async fn prepare(
        follower: &Arc<Follower<DB>>,
        locks: &Arc<Locks>,
        transaction: Transaction<'static, DB>,
    ) -> sqlx::Result<Self> {
        let timeout = follower.database().runner.timeout;
        let last = if DB::LOCKS.is_some() { 0 } else { follower.committed() };
        let mut commit = Self {
            transaction,
            follower: Arc::clone(follower),
            obstacle: None,
            is_locked: true,
            caches: Vec::new(),
            held: None,
            holds: Vec::new(),
            afterwards: Vec::new(),
            last,
        };
        let preamble = DB::LOCKS.map(|locks| (locks.prepare)(timeout)).unwrap_or_default();
        let mut page = commit.next_page(preamble).await?;
        if DB::LOCKS.is_none() && commit.may_be_of_others(&page) {
            commit.last = commit.last_of_others().await.unwrap_or(last);
            page = commit.next_page(String::new()).await?;
        }
        let mut namespaces: BTreeSet<String> = page.namespaces.keys().cloned().collect();
        if page.is_full {
            namespaces.extend(commit.namespaces_left().await?);
        }
        if namespaces.is_empty() {
            return Ok(commit);
        }
        // All locks come before any invalidation, so a long transaction locks whole namespaces.
        let mut whole = namespaces.clone();
        whole.retain(|name| page.is_full || page.changes(name).is_some_and(Changes::is_everything));
        let wide = commit.namespace_slots(&whole);
        commit.lock(locks, &page, &wide).await?;
        // A cache that is built from here on meets the locks.
        commit.find_caches(&namespaces);
        if !commit.namespace_slots(&whole).is_subset(&wide) {
            commit
                .obstacle
                .get_or_insert(Error::config("a cache gained a layer during the commit"));
        }
        let mut pending = if commit.is_locked { commit.caches.clone() } else { Vec::new() };
        if commit.held.is_some() {
            commit.postpone_shared(&page, &mut pending);
        }
        loop {
            commit.invalidate(&page, &mut pending).await;
            if !page.is_full || pending.is_empty() {
                return Ok(commit);
            }
            page = commit.next_page(String::new()).await?;
        }
    }

    /// Commits, whatever the obstacle.
    pub(crate) async fn finish(self) -> sqlx::Result<Committed> {
        if self.held.is_none() && self.holds.is_empty() {
            return self.conclude().await;
        }
        // The database goes on with a COMMIT whose caller has gone, so the locks must outlive it.
        tokio::spawn(self.conclude()).await.unwrap_or(Err(sqlx::Error::WorkerCrashed))
    }

    pub(crate) async fn roll_back(self) {
        // A connection that cannot roll back cannot commit either.
        _ = self.transaction.rollback().await;
    }

    async fn conclude(self) -> sqlx::Result<Committed> {
        let Self { transaction, follower, mut obstacle, caches, held, afterwards, last, .. } = self;
        transaction.commit().await?;
        drop((held, self.holds));
        follower.note_committed(last);
        for (cache, changes, _barriers) in afterwards {
            if let Err(error) = invalidate(&follower, &*cache, &changes).await {
                obstacle.get_or_insert(error);
            }
        }
        let Some(error) = obstacle else { return Ok(Committed::Strict) };
        for (_, cache) in caches {
            cache.emit(EventKind::CommitDeferred { error: error.clone() });
        }
        Ok(Committed::Deferred(error))
    }

    /// A key with no UTF-8 form would fail the transaction, so it is caught and counts as `clear`.
    async fn next_page(&mut self, preamble: String) -> sqlx::Result<Page> {
        let log = &self.follower.database().log;
        let savepoint = if log.is_unicode { "" } else { SAVEPOINT };
        let query = preamble + savepoint + &DB::read_own(log, self.last, PAGE_ROWS);
        let mut rows = match DB::fetch(&mut self.transaction, query).await {
            Err(cause) if !log.is_unicode && has_code(Some(&cause), DB::is_unreadable) => {
                DB::fetch(&mut self.transaction, RECOVER.to_owned()).await?;
                return Ok(Page::clearing(self.namespaces_left().await?.into_iter()));
            }
            rows => rows?,
        };
        if let Some(mut failure) = rows.pop_if(|row| matches!(row[..], [_, None, ..])) {
            self.give_up_locks(failure.pop().flatten().unwrap_or_default());
        }
        let page = Page::new(rows).unwrap_or_else(|error| {
            self.obstacle.get_or_insert(error);
            Page::default()
        });
        self.last = page.last.map_or(self.last, |(_, id)| id);
        Ok(page)
    }

    /// The namespaces of the rows that it has not read yet.
    async fn namespaces_left(&mut self) -> sqlx::Result<Vec<String>> {
        let query = DB::own_namespaces(&self.follower.database().log, self.last);
        Ok(DB::fetch(&mut self.transaction, query).await?.into_iter().flatten().flatten().collect())
    }

    /// The `id` of the last row that others have written. This transaction holds the file's write
    /// lock, so that is the last which another connection can see. The pool may have no other.
    async fn last_of_others(&mut self) -> Option<u64> {
        let database = self.follower.database();
        let (runner, query) = (&database.runner, database.query(&DB::status(&database.log)));
        let (pool, max_wait) = (&runner.pool, database.options.max_wait);
        let rows = if pool.num_idle() == 0 && pool.size() >= pool.options().get_max_connections() {
            within(max_wait, ReservedConnection::new().run(runner, query)).await
        } else {
            within(max_wait, runner.run(query)).await
        };
        let status = Status::of_row(Row::texts(rows?.ok()?).first()).ok()?;
        Some(status.point.position.next.saturating_sub(1))
    }

    /// Whether the page may hold other processes' rows that would keep it from being strict. SQLite
    /// does not say whose a row is.
    fn may_be_of_others(&self, page: &Page) -> bool {
        let followed = self.follower.caches();
        page.is_full
            || page.namespaces.keys().any(|name| followed.iter().all(|it| it.namespace != *name))
    }

    /// The database has locked the keys and tags as it read them. The `namespaces` have higher
    /// slots, so all locks are taken in order, and writers cannot deadlock.
    async fn lock(
        &mut self,
        local: &Arc<Locks>,
        page: &Page,
        namespaces: &BTreeSet<Slot>,
    ) -> sqlx::Result<()> {
        let mut slots = Vec::from_iter(namespaces.iter().copied());
        let Some(locks) = DB::LOCKS else {
            for rows in page.namespaces.values().filter(|_| !page.is_full) {
                slots.extend(rows.changes.keys().chain(rows.changes.tags()).map(name_slot));
            }
            self.held = Some(local.hold(slots));
            return Ok(());
        };
        if self.is_locked
            && !slots.is_empty()
            && let Err(cause) =
                DB::fetch(&mut self.transaction, SAVEPOINT.to_owned() + &(locks.lock)(&slots)).await
        {
            if DB::fetch(&mut self.transaction, RECOVER.to_owned()).await.is_err() {
                return Err(cause);
            }
            self.give_up_locks(cause);
        }
        Ok(())
    }

    fn give_up_locks(&mut self, cause: impl Into<BoxError>) {
        self.is_locked = false;
        self.obstacle.get_or_insert(Error::store("the changed keys could not be locked", cause));
    }

    /// The slots of these namespaces, and of the layers under their caches.
    fn namespace_slots(&self, namespaces: &BTreeSet<String>) -> BTreeSet<Slot> {
        if namespaces.is_empty() {
            return BTreeSet::new();
        }
        let caches = caches_of(&self.follower.caches(), namespaces);
        let layers = caches.iter().flat_map(|(_, cache)| cache.layers());
        let below = layers.map(|layer| namespace_slot(layer.namespace().name()));
        namespaces.iter().map(|name| namespace_slot(name)).chain(below).collect()
    }

    fn find_caches(&mut self, namespaces: &BTreeSet<String>) {
        let followed = self.follower.caches();
        self.caches = caches_of(&followed, namespaces);
        if let Err(fault) = self.caches.iter().try_for_each(|(_, it)| check_stack(it, &followed)) {
            self.obstacle.get_or_insert(fault);
        }
        let is_known = |name: &&String| self.caches.iter().any(|(it, _)| it.namespace == **name);
        if let Some(unknown) = namespaces.iter().find(|name| !is_known(name)) {
            self.obstacle.get_or_insert(Error::config(format!(
                "the transaction changes the cache {unknown:?}, which this process cannot reach: \
                 build it here with this source"
            )));
        }
    }

    /// Leaves the stacks with shared fences until after the commit, and holds back their reads.
    ///
    /// Without the database's locks, other processes fill such a store unhindered. It may also be
    /// in the very database that the transaction has locked.
    fn postpone_shared(&mut self, first: &Page, pending: &mut Vec<Target>) {
        for (followed_cache, cache) in pending.extract_if(.., |(_, it)| Stack::of(it).has_shared())
        {
            let listed = first.changes(&followed_cache.namespace).filter(|_| !first.is_full);
            let changes = listed.cloned().unwrap_or_else(Changes::everything);
            let (layers, followed) = (with_layers(&cache), self.follower.caches());
            let stacked = followed
                .iter()
                .filter(|followed_cache| layers.iter().any(|it| followed_cache.is_of(it)));
            self.afterwards.push((cache, changes, stacked.map(FollowedCache::barrier).collect()));
        }
    }

    /// Invalidates a page in the `pending` caches, and keeps those that need the next. They go side
    /// by side, so the transaction is idle for one timeout at most.
    async fn invalidate(&mut self, page: &Page, pending: &mut Vec<Target>) {
        let (follower, mut calls) = (&self.follower, Vec::new());
        for (followed_cache, cache) in std::mem::take(pending) {
            let changes = page.changes(&followed_cache.namespace);
            self.holds.extend(changes.and_then(|changes| cache.hold(changes)));
            calls.push(async move {
                if let Some(changes) = changes {
                    invalidate(follower, &*cache, changes).await?;
                }
                Ok((!changes.is_some_and(Changes::is_everything))
                    .then_some((followed_cache, cache)))
            });
        }
        for outcome in join_all(calls).await {
            match outcome {
                Ok(unfinished) => pending.extend(unfinished),
                Err(error) => _ = self.obstacle.get_or_insert(error),
            }
        }
    }
}

fn caches_of(followed: &[Arc<FollowedCache>], namespaces: &BTreeSet<String>) -> Vec<Target> {
    let changed =
        followed.iter().filter(|followed_cache| namespaces.contains(&followed_cache.namespace));
    changed
        .filter_map(|followed_cache| {
            Some((Arc::clone(followed_cache), followed_cache.subscriber()?))
        })
        .collect()
}

async fn invalidate<DB: CommitDialect>(
    follower: &Follower<DB>,
    cache: &dyn Subscriber,
    changes: &Changes,
) -> Result<(), Error> {
    let limit = follower.database().runner.timeout;
    within(limit, cache.invalidate(changes)).await.unwrap_or_else(|| {
        let message = format!("the invalidation took longer than the source's timeout ({limit:?})");
        Err(Error::new(ErrorKind::Store, message))
    })
}
