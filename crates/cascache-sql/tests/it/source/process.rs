//! One replica of a service: a pool, a source, and a cache of users' names.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use cascache::{
    Cache, CacheBuilder, Hooks, LocalVersionStore, Split, Store,
    codec::Json,
    event::{Event, EventKind, Gap},
};
use cascache_sql::{
    SqlSource, SqlSourceBuilder, Watch,
    sqlx::{Pool, Transaction},
};
use cascache_testkit::{Faults, MemoryProvider};

use super::Site;
use crate::{
    caches::until,
    fixture::{HOUR, MINUTE},
};

pub(crate) fn watch() -> Watch {
    Watch::table("users").key("user", "{id}").tag("user", "org:{org}")
}

/// A source that waits as long as a busy machine needs, and makes a pass only when it is told to.
pub(crate) fn patient<S: Site>(db: &S) -> SqlSourceBuilder<S::Db> {
    SqlSource::builder(db.pool()).timeout(MINUTE).max_wait(MINUTE).poll_interval(HOUR)
}

pub(crate) fn local_store() -> impl Store {
    Split::new(MemoryProvider::new(), LocalVersionStore::default())
}

#[derive(Default)]
pub(crate) struct Events(Mutex<Vec<EventKind>>);

impl Hooks for Events {
    fn on_event(&self, event: &Event<'_>) {
        self.0.lock().unwrap().push(event.kind.clone());
    }
}

impl Events {
    pub(crate) fn pick<T>(&self, pick: impl Fn(&EventKind) -> Option<T>) -> Vec<T> {
        self.0.lock().unwrap().iter().filter_map(pick).collect()
    }

    pub(crate) fn count(&self, name: &str) -> usize {
        self.pick(|kind| (kind.name() == name).then_some(())).len()
    }

    /// How many warnings hold `text`.
    pub(crate) fn warnings(&self, text: &str) -> usize {
        let holds = |kind: &EventKind| matches!(kind, EventKind::Warning { message } if message.contains(text));
        self.pick(|kind| holds(kind).then_some(())).len()
    }

    /// How many keys, tags and namespaces have been invalidated.
    pub(crate) fn invalidated(&self) -> usize {
        let keys = |kind: &EventKind| {
            if let EventKind::Invalidated { keys, .. } = kind { Some(*keys) } else { None }
        };
        self.pick(keys).into_iter().sum()
    }

    pub(crate) fn last_gap(&self) -> Option<Gap> {
        self.pick(|kind| if let EventKind::SourceReset { gap } = kind { Some(*gap) } else { None })
            .pop()
    }
}

pub(crate) struct Process<S: Site> {
    pub(crate) pool: Pool<S::Db>,
    pub(crate) source: SqlSource<S::Db>,
    pub(crate) users: Cache<String>,
    /// Steers its store.
    pub(crate) faults: Faults,
    pub(crate) events: Arc<Events>,
}

impl<S: Site> Process<S> {
    /// A patient process with fences of its own.
    pub(crate) async fn local(db: &S) -> Self {
        Self::start(db, patient(db), local_store()).await
    }

    /// A patient process with its store in the database.
    pub(crate) async fn shared(db: &S) -> Self {
        Self::start(db, patient(db), db.open().await.store()).await
    }

    /// A process whose cache is strict. It has made no pass yet.
    pub(crate) async fn strict(db: &S, store: impl Store) -> Self {
        let source = patient(db).open().await.unwrap().strict();
        source.install(&watch()).await.unwrap();
        Self::assemble(db.pool(), source, Cache::builder("user"), store)
    }

    /// It has caught up, and the pass that the follower makes by itself is over.
    pub(crate) async fn start(db: &S, source: SqlSourceBuilder<S::Db>, store: impl Store) -> Self {
        let source = source.open().await.unwrap();
        source.install(&watch()).await.unwrap();
        // A patient follower would leave its only pass to another's lead.
        db.run("UPDATE cascache_cursors SET led_until = 0").await;
        let process = Self::assemble(db.pool(), source, Cache::builder("user"), store);
        process.first_pass().await;
        process
    }

    pub(crate) fn assemble(
        pool: Pool<S::Db>,
        source: SqlSource<S::Db>,
        cache: CacheBuilder<String>,
        store: impl Store,
    ) -> Self {
        let (faults, events) = (Faults::new(1), Arc::<Events>::default());
        let cache = cache.source(&source).negative_ttl(HOUR).ttl(HOUR).hooks(Arc::clone(&events));
        let users = cache.build(faults.wrap(store), Json).unwrap();
        Self { pool, source, users, faults, events }
    }

    pub(crate) async fn first_pass(&self) {
        until("the first pass", async || self.events.count("followed") > 0).await;
    }

    /// The name in the database.
    pub(crate) async fn row(&self, id: &str) -> Result<Option<String>, Infallible> {
        Ok(S::column(&self.pool, &format!("SELECT name FROM users WHERE id = {id}")).await.pop())
    }

    /// The name, through the cache.
    pub(crate) async fn read(&self, id: &str) -> Option<String> {
        self.users.get_or_load_optional(id, || self.row(id)).await.unwrap()
    }

    pub(crate) async fn cached(&self, id: &str) -> Option<String> {
        self.users.get(id).await.unwrap()
    }

    /// Reads the user until it is cached.
    pub(crate) async fn fill(&self, id: &str) {
        until("the user is cached", async || {
            self.read(id).await;
            self.cached(id).await.is_some()
        })
        .await;
    }

    /// An open transaction that has run `script`.
    pub(crate) async fn begin(&self, script: &str) -> Transaction<'static, S::Db> {
        let mut transaction = self.pool.begin().await.unwrap();
        S::execute(&mut transaction, script).await.unwrap();
        transaction
    }
}

pub(crate) fn rename(name: &str) -> String {
    format!("UPDATE users SET name = '{name}' WHERE id = 1")
}

pub(crate) fn some(name: &str) -> Option<String> {
    Some(name.to_owned())
}
