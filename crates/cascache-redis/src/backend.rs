//! What a store, its provider and its version store share.

use std::sync::Arc;

use cascache_core::Error;

use crate::{
    operation::{Delete, Discard, Extend, Get, Peek, Put, Reserve, Unlink, key_bytes},
    routing::{Lane, Router},
};

/// The connections, and a lane for each kind of operation.
pub(crate) struct Backend {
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
    pub(crate) fn new(router: Arc<Router>) -> Self {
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

    pub(crate) async fn delete_all(&self, keys: &[impl AsRef<str>]) -> Result<(), Error> {
        let deletes = keys.iter().map(|key| Delete(key_bytes(key))).collect();
        self.delete.all(deletes).await.map(drop)
    }
}
