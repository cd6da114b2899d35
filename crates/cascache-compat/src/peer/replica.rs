//! Answers requests from a cache.

use std::{collections::HashMap, future::ready, io, sync::Arc};

use cascache::{
    BoxError, Cache, Error, Hooks, Stats, Version, WriteOutcome,
    codec::Utf8,
    event::{Event, EventKind},
};
use serde_json::{Value, json};
use tokio::sync::SetOnce;

use super::{Counts, Request, Setup};

pub(super) struct Replica {
    cache: Cache<String>,
    leased: Arc<Leased>,
    /// The snapshots that no fill has used yet.
    versions: HashMap<String, Version>,
}

/// Set once the near cache has gained a lease.
struct Leased(SetOnce<()>);

impl Hooks for Leased {
    fn on_event(&self, event: &Event<'_>) {
        if let EventKind::LeaseGained { .. } = event.kind {
            _ = self.0.set(());
        }
    }
}

impl Replica {
    pub(super) async fn start(setup: &Setup) -> Result<Self, BoxError> {
        let leased = Arc::new(Leased(SetOnce::new()));
        let cache = setup.build(setup.builder().hooks(Arc::clone(&leased)), Utf8).await?;
        Ok(Self { cache, leased, versions: HashMap::new() })
    }

    pub(super) async fn answer(&mut self, request: Request) -> Result<Value, BoxError> {
        let Self { cache, leased, versions } = self;
        Ok(match request {
            Request::Get { key } => json!(cache.get(&key).await?),
            Request::GetMany { keys } => json!(cache.get_many(&keys).await?.found),
            Request::Load { key, tags, source } => {
                let load = || ready(io::Result::Ok(source));
                json!(cache.entry(&key).tags(tags).get_or_load_optional(load).await?)
            }
            Request::LoadMany { source } => {
                let keys: Vec<_> = source.keys().collect();
                let row = |key: String| source[&key].clone().map(|value| (key, value));
                let load = |keys: Vec<_>| ready(io::Result::Ok(keys.into_iter().filter_map(row)));
                json!(cache.get_many_or_load(&keys, load).await?)
            }
            Request::Snapshot { key } => {
                let version = cache.snapshot_version(&key).await?;
                versions.insert(key, version);
                Value::Null
            }
            Request::Fill { key, value } => {
                let version = versions.remove(&key).ok_or("a fill needs a snapshot first")?;
                json!(cache.set_if_version(&key, value, version).await? == WriteOutcome::Stored)
            }
            Request::Put { key, value } => {
                json!(cache.put(&key, value).await? == WriteOutcome::Stored)
            }
            Request::Invalidate { key } => json!(cache.invalidate(&key).await?),
            Request::InvalidateMany { keys } => json!(cache.invalidate_many(&keys).await?),
            Request::InvalidateTag { tag } => json!(cache.invalidate_tag(&tag).await?),
            Request::Clear => json!(cache.clear().await?),
            Request::AwaitLease => json!(leased.0.wait().await),
            Request::Counts => {
                let Stats { near_hits, healed, lease_waits, lapsed_lease_waits, .. } =
                    cache.stats();
                json!(Counts { near_hits, healed, lease_waits, lapsed_lease_waits })
            }
        })
    }

    pub(super) async fn close(self) -> Result<(), Error> {
        self.cache.close().await
    }
}
