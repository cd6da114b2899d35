//! Values that are built from other values.

mod costs;
mod lifetimes;

use std::convert::Infallible;

use cascache::{Cache, CacheBuilder, Error, codec::Utf8};
use cascache_core::Store;

use crate::entries::HOUR;

fn builder(namespace: &str) -> CacheBuilder<String> {
    Cache::builder(namespace).ttl(HOUR)
}

fn pages_of(users: &Cache<String>, store: impl Store) -> Cache<String> {
    builder("page").derives_from(users).build(store, Utf8).unwrap()
}

/// The tagged entry `page`. Its loader reads `count` users, who are all called `name` in the
/// source, and gives the name that it read for the first.
async fn page(pages: &Cache<String>, users: &Cache<String>, count: usize, name: &str) -> String {
    let ids: Vec<_> = (0..count).map(|id| id.to_string()).collect();
    let rows = |ids: Vec<String>| async move {
        Ok::<_, Infallible>(ids.into_iter().map(move |id| (id, name.to_owned())))
    };
    let render =
        || async { Ok::<_, Error>(users.get_many_or_load(&ids, rows).await?["0"].clone()) };
    pages.entry("page").tags(["site"]).get_or_load(render).await.unwrap()
}
