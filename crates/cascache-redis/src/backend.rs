//! What a store, its provider, its version store and its leases share.

use std::sync::Arc;

use bytes::Bytes;
use cascache_core::Error;

use crate::{
    operation::{Delete, Discard, Extend, Get, Peek, Put, Reserve, Unlink},
    per_runtime::PerRuntime,
    routing::{Lane, Plan, Router},
};

pub(crate) struct Backend {
    pub(crate) plan: Arc<Plan>,
    lanes: PerRuntime<Lanes>,
}

/// One runtime's connections, and a lane for each kind of operation.
pub(crate) struct Lanes {
    pub(crate) router: Arc<Router>,
    pub(crate) get: Lane<Get>,
    pub(crate) peek: Lane<Peek>,
    pub(crate) reserve: Lane<Reserve>,
    pub(crate) put: Lane<Put>,
    pub(crate) extend: Lane<Extend>,
    pub(crate) discard: Lane<Discard>,
    pub(crate) delete: Lane<Delete>,
    pub(crate) unlink: Lane<Unlink>,
}

impl Backend {
    pub(crate) fn new(plan: Plan) -> Self {
        Self { plan: Arc::new(plan), lanes: PerRuntime::new() }
    }

    /// The lanes of the caller's runtime. Its first call starts connecting.
    pub(crate) fn lanes(&self) -> Result<Arc<Lanes>, Error> {
        self.lanes.get(|| Lanes::new(Arc::new(Router::start(Arc::clone(&self.plan)))))
    }

    /// The Redis key for `name`.
    pub(crate) fn key(&self, name: impl AsRef<str>) -> Bytes {
        self.plan.prefix.key(name)
    }

    pub(crate) async fn delete_all(&self, keys: &[impl AsRef<str>]) -> Result<(), Error> {
        let deletes = keys.iter().map(|key| Delete(self.key(key))).collect();
        self.lanes()?.delete.all(deletes).await.map(drop)
    }

    pub(crate) async fn discard_all(&self, seen: &[(impl AsRef<str>, Bytes)]) -> Result<(), Error> {
        let discards = seen.iter().map(|(key, seen)| Discard::new(self.key(key), seen)).collect();
        self.lanes()?.discard.all(discards).await.map(drop)
    }
}

impl Lanes {
    fn new(router: Arc<Router>) -> Self {
        Self {
            get: Lane::new(&router),
            peek: Lane::new(&router),
            reserve: Lane::new(&router),
            put: Lane::new(&router),
            extend: Lane::new(&router),
            discard: Lane::new(&router),
            delete: Lane::new(&router),
            unlink: Lane::new(&router),
            router,
        }
    }
}
