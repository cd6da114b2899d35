//! Committing through the gate: read the transaction's rows, lock, invalidate, and only then commit.

use std::{
    collections::BTreeSet,
    fmt,
    sync::{Arc, atomic::Ordering},
};

use cascache_core::{
    BoxError, Error, ErrorKind,
    event::EventKind,
    source::{Changes, Subscriber},
};
use futures_util::future::join_all;
use sqlx::Transaction;

use super::{
    feed::{Feed, Pause},
    follower::Follower,
    gate::{Held, Slot, name_slot, namespace_slot},
    log::{PAGE_ROWS, Page},
    pass::Mode,
    stack::{self, Stack, with_layers},
};
use crate::{Dialect, runner::within};

/// How a transaction committed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Committed {
    /// What it replaced was invalidated before anyone could see it.
    Strict,
    /// It committed, but for this reason some of its keys were left to the follower.
    Deferred(Error),
}

impl Committed {
    /// Whether it is [`Strict`](Self::Strict).
    pub fn is_strict(&self) -> bool {
        matches!(self, Self::Strict)
    }
}

/// Why [`commit_strict`](super::SqlSource::commit_strict) did not succeed.
#[derive(Debug)]
#[non_exhaustive]
pub enum StrictError {
    /// The database refused or failed, as it might have in `Transaction::commit`.
    Database(sqlx::Error),
    /// The commit could not be strict for this reason, so the transaction was rolled back.
    RolledBack(Error),
}

impl fmt::Display for StrictError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Database(cause) => write!(f, "the commit failed: {cause}"),
            Self::RolledBack(cause) => write!(f, "the transaction was rolled back: {cause}"),
        }
    }
}

impl std::error::Error for StrictError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Database(cause) => Some(cause),
            Self::RolledBack(cause) => Some(cause),
        }
    }
}

type Target = (Arc<Feed>, Arc<dyn Subscriber>);

/// A transaction that has been through the gate. Dropping it rolls it back.
pub(super) struct Commit<DB: Dialect> {
    transaction: Transaction<'static, DB>,
    follower: Arc<Follower<DB>>,
    /// The first reason why it is not strict.
    pub(super) obstacle: Option<Error>,
    /// Whether it has got every lock that it has asked for.
    is_locked: bool,
    /// The caches that it changes.
    caches: Vec<Target>,
    /// Its slots, where the database cannot hold them.
    held: Option<Held>,
    /// What is to be invalidated once it has committed.
    afterwards: Vec<(Arc<dyn Subscriber>, Changes, Vec<Pause>)>,
    /// The `id` of the last row of the log that it has read.
    last: u64,
}

impl<DB: Dialect> Commit<DB> {
    /// It fails only if the transaction can no longer commit.
    pub(super) async fn prepare(
        follower: &Arc<Follower<DB>>,
        transaction: Transaction<'static, DB>,
    ) -> sqlx::Result<Self> {
        let (locks, timeout) = (DB::advisory_locks(), follower.database.runner.timeout);
        let last = if locks.is_some() { 0 } else { follower.committed.load(Ordering::Relaxed) };
        let mut commit = Self {
            transaction,
            follower: Arc::clone(follower),
            obstacle: None,
            is_locked: true,
            caches: Vec::new(),
            held: None,
            afterwards: Vec::new(),
            last,
        };
        let preamble = locks.as_ref().map(|locks| (locks.prepare)(timeout)).unwrap_or_default();
        let mut page = commit.next_page(preamble).await?;
        if locks.is_none() && commit.may_be_of_others(&page) {
            // It holds the file's write lock, so all that another connection can see came before it.
            let wait = follower.database.options.max_wait;
            within(wait, follower.pass(Vec::new(), Mode::Background)).await;
            commit.last = follower.committed.load(Ordering::Relaxed);
            page = commit.next_page(String::new()).await?;
        }
        let mut namespaces: BTreeSet<String> = page.namespaces.keys().cloned().collect();
        if page.is_full {
            let query = DB::own_namespaces(&follower.database.log, commit.last);
            let rows = DB::fetch(&mut commit.transaction, query).await?;
            namespaces.extend(rows.into_iter().flatten().flatten());
        }
        if namespaces.is_empty() {
            return Ok(commit);
        }
        // All locks come before any invalidation, so a long transaction locks whole namespaces.
        let mut whole = namespaces.clone();
        whole.retain(|name| page.is_full || page.changes(name).is_some_and(Changes::is_everything));
        let wide = commit.namespace_slots(&whole);
        commit.lock(&page, &wide).await?;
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
    pub(super) async fn finish(self) -> sqlx::Result<Committed> {
        if self.held.is_none() {
            return self.conclude().await;
        }
        // The database goes on with a COMMIT whose caller has gone, so the locks must outlive it.
        tokio::spawn(self.conclude()).await.unwrap_or(Err(sqlx::Error::WorkerCrashed))
    }

    pub(super) async fn roll_back(self) {
        // A connection that cannot roll back cannot commit either.
        _ = self.transaction.rollback().await;
    }

    async fn conclude(self) -> sqlx::Result<Committed> {
        let Self { transaction, follower, mut obstacle, caches, held, afterwards, last, .. } = self;
        transaction.commit().await?;
        drop(held);
        follower.committed.store(last, Ordering::Relaxed);
        for (cache, changes, _pause) in afterwards {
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

    async fn next_page(&mut self, preamble: String) -> sqlx::Result<Page> {
        let query = preamble + &DB::read_own(&self.follower.database.log, self.last, PAGE_ROWS);
        let mut rows = DB::fetch(&mut self.transaction, query).await?;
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

    /// Whether the page may hold other processes' rows that would keep it from being strict. SQLite
    /// does not say whose a row is.
    fn may_be_of_others(&self, page: &Page) -> bool {
        let feeds = self.follower.feeds();
        page.is_full
            || page.namespaces.keys().any(|name| feeds.iter().all(|it| it.namespace != *name))
    }

    /// The database has locked the keys and tags as it read them. The `namespaces` have higher
    /// slots, so all locks are taken in order, and writers cannot deadlock.
    async fn lock(&mut self, page: &Page, namespaces: &BTreeSet<Slot>) -> sqlx::Result<()> {
        let mut slots = Vec::from_iter(namespaces.iter().copied());
        let Some(locks) = DB::advisory_locks() else {
            for (changes, _) in page.namespaces.values().filter(|_| !page.is_full) {
                slots.extend(changes.keys().chain(changes.tags()).map(name_slot));
            }
            self.held = Some(self.follower.gate.hold(slots));
            return Ok(());
        };
        if self.is_locked
            && !slots.is_empty()
            && let Err(cause) = DB::fetch(&mut self.transaction, (locks.lock)(&slots)).await
        {
            if DB::fetch(&mut self.transaction, locks.recover.to_owned()).await.is_err() {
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
        let caches = caches_of(&self.follower.feeds(), namespaces);
        let layers = caches.iter().flat_map(|(_, cache)| cache.layers());
        let below = layers.map(|layer| namespace_slot(layer.namespace().name()));
        namespaces.iter().map(|name| namespace_slot(name)).chain(below).collect()
    }

    fn find_caches(&mut self, namespaces: &BTreeSet<String>) {
        let feeds = self.follower.feeds();
        self.caches = caches_of(&feeds, namespaces);
        if let Err(fault) = self.caches.iter().try_for_each(|(_, it)| stack::check(it, &feeds)) {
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
        for (feed, cache) in pending.extract_if(.., |(_, it)| Stack::of(it).has_shared()) {
            let listed = first.changes(&feed.namespace).filter(|_| !first.is_full);
            let changes = listed.cloned().unwrap_or_else(Changes::everything);
            let (layers, feeds) = (with_layers(&cache), self.follower.feeds());
            let stacked = feeds.iter().filter(|feed| layers.iter().any(|it| feed.is_of(it)));
            self.afterwards.push((cache, changes, stacked.map(Feed::pause).collect()));
        }
    }

    /// Invalidates a page in the `pending` caches, and keeps those that need the next. They go side
    /// by side, so the transaction is idle for one timeout at most.
    async fn invalidate(&mut self, page: &Page, pending: &mut Vec<Target>) {
        let (follower, mut calls) = (&self.follower, Vec::new());
        for (feed, cache) in std::mem::take(pending) {
            calls.push(async move {
                let changes = page.changes(&feed.namespace);
                if let Some(changes) = changes {
                    invalidate(follower, &*cache, changes).await?;
                }
                Ok((!changes.is_some_and(Changes::is_everything)).then_some((feed, cache)))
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

fn caches_of(feeds: &[Arc<Feed>], namespaces: &BTreeSet<String>) -> Vec<Target> {
    let changed = feeds.iter().filter(|feed| namespaces.contains(&feed.namespace));
    changed.filter_map(|feed| Some((Arc::clone(feed), feed.cache()?))).collect()
}

async fn invalidate<DB: Dialect>(
    follower: &Follower<DB>,
    cache: &dyn Subscriber,
    changes: &Changes,
) -> Result<(), Error> {
    let limit = follower.database.runner.timeout;
    within(limit, cache.invalidate(changes)).await.unwrap_or_else(|| {
        let message = format!("the invalidation took longer than the source's timeout ({limit:?})");
        Err(Error::new(ErrorKind::Store, message))
    })
}
