//! Runtimes that end, rest or stall under a backend.

use std::{thread, time::Duration};

use cascache::Cache;
use cascache_core::VersionStore;
use cascache_memcached::MemcachedBackend;
use cascache_servers::Memcached;
use tokio::runtime::{Builder, Runtime};

use crate::{cache::cache, on};

/// The kind that `#[tokio::test]` makes.
fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

pub(crate) async fn rename(users: &Cache<String>, name: &str) {
    users.invalidate("42").await.unwrap();
    assert_eq!(users.get("42").await.unwrap(), None);
    users.put("42", name.into()).await.unwrap();
    assert_eq!(users.get("42").await.unwrap().unwrap(), name);
}

#[test]
fn a_cache_serves_one_runtime_after_another() {
    let (store, [_server]) = on(MemcachedBackend::store);
    let users = runtime().block_on(async { cache(store) });
    for name in ["Ada", "Grace"] {
        runtime().block_on(rename(&users, name));
    }
}

#[test]
fn a_runtime_that_nobody_drives_holds_up_no_other() {
    let server = Memcached::start();
    let backend = MemcachedBackend::builder([server.address()]).timeout(Duration::from_secs(10));
    let runtimes = [runtime(), runtime()];
    let users = runtimes[0].block_on(async { cache(backend.build().unwrap().store()) });
    for (runtime, name) in runtimes.iter().cycle().zip(["Ada", "Grace", "Edsger"]) {
        runtime.block_on(rename(&users, name));
    }
}

#[tokio::test]
async fn a_blocked_runtime_fails_no_call() {
    let (server, timeout) = (Memcached::start(), Duration::from_secs(3));
    let backend = MemcachedBackend::builder([server.address()]).timeout(timeout);
    let fences = backend.build().unwrap().version_store();
    let stall = async { thread::sleep(timeout + Duration::from_millis(100)) };
    let (deleted, ()) = tokio::join!(biased; fences.delete(&["a"]), stall);
    deleted.unwrap();
}
