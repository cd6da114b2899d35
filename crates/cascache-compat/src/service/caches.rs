//! The caches of a service.

use std::{
    collections::HashMap,
    io, mem,
    sync::{Arc, Mutex},
};

use cascache::{
    BoxError, Cache, CacheBuilder, Error, Hooks, Key, LoadingCache,
    codec::Utf8,
    core::BoxFuture,
    event::{Event, EventKind},
    sql::{Dialect, SqlSource},
};
use uuid::Uuid;

use super::{Entry, Setup, TypedKey};
use crate::peer;

/// `page` derives from `user` and `list`, and `profile` is a layer above `profile row`.
pub(super) struct Caches {
    by_name: HashMap<&'static str, Cache<String>>,
    resets: Arc<Resets>,
    _stack: LoadingCache<String>,
}

#[derive(Clone, Copy)]
pub(super) enum Call {
    Get,
    Load,
    Invalidate,
}

/// Why the source has cleared a cache, for each time that it has.
#[derive(Default)]
struct Resets(Mutex<Vec<String>>);

impl Hooks for Resets {
    fn on_event(&self, event: &Event<'_>) {
        match &event.kind {
            EventKind::SourceReset { gap } => self.0.lock().unwrap().push(format!("{gap:?}")),
            EventKind::FollowFailed { error, .. } => eprintln!("a pass failed: {error}"),
            _ => {}
        }
    }
}

impl Caches {
    pub(super) async fn build<DB: Dialect>(
        setup: &Setup,
        source: Option<&SqlSource<DB>>,
    ) -> Result<Self, BoxError> {
        let resets = Arc::<Resets>::default();
        let build = async |namespace: &str, inputs: &[&Cache<String>]| {
            let store = peer::Setup { namespace: namespace.into(), ..setup.store.clone() };
            let mut builder = store.builder().hooks(Arc::clone(&resets));
            builder = inputs.iter().copied().fold(builder, CacheBuilder::derives_from);
            if let Some(source) = source {
                builder = builder.source(source);
            }
            match setup.in_memory {
                true => Ok(builder.in_memory(1_000)?),
                false => store.build(builder, Utf8).await,
            }
        };
        let mut by_name = HashMap::new();
        for name in ["user", "member", "list", "login", "setting"] {
            by_name.insert(name, build(name, &[]).await?);
        }
        by_name.insert("page", build("page", &[&by_name["user"], &by_name["list"]]).await?);
        let unused = async |_: String| Err(io::Error::other("each load brings its own loader"));
        let lower = build("profile row", &[]).await?.with_loader(unused);
        let stack = build("profile", &[]).await?.with_loader(lower);
        by_name.insert("profile", stack.cache().clone());
        Ok(Self { by_name, resets, _stack: stack })
    }

    /// Makes the call through a handle of the key's own type.
    pub(super) fn call<'a>(
        &'a self,
        call: Call,
        entry: &'a Entry,
    ) -> BoxFuture<'a, Result<Option<String>, Error>> {
        Box::pin(async move {
            match &entry.key {
                TypedKey::Text(key) => self.call_keyed(call, entry, key.as_str()).await,
                TypedKey::Integer(key) => self.call_keyed(call, entry, key).await,
                TypedKey::Uuid(key) => self.call_keyed(call, entry, &Uuid::from_u128(*key)).await,
                TypedKey::Unit => self.call_keyed(call, entry, &()).await,
                TypedKey::Pair(key) => self.call_keyed(call, entry, key).await,
                TypedKey::Nested(key) => self.call_keyed(call, entry, key).await,
            }
        })
    }

    async fn call_keyed<K: Key + ?Sized>(
        &self,
        call: Call,
        entry: &Entry,
        key: &K,
    ) -> Result<Option<String>, Error> {
        let cache = self.by_name.get(entry.cache.as_str());
        let unknown = || Error::config(format!("the service has no cache {:?}", entry.cache));
        let cache = cache.ok_or_else(unknown)?.keyed::<K>();
        let load = || async {
            for input in &entry.inputs {
                self.call(Call::Load, input).await?;
            }
            Ok::<_, Error>(entry.value.clone())
        };
        match call {
            Call::Get => cache.get(key).await,
            Call::Load => cache.entry(key).tags(&entry.tags).get_or_load_optional(load).await,
            Call::Invalidate => cache.invalidate(key).await.map(|()| None),
        }
    }

    pub(super) fn take_resets(&self) -> Vec<String> {
        mem::take(&mut self.resets.0.lock().unwrap())
    }

    pub(super) async fn close(&self) -> Result<(), Error> {
        for cache in self.by_name.values() {
            cache.close().await?;
        }
        Ok(())
    }
}
