//! A derived entry lasts as long as its inputs, and no longer.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    time::Duration,
};

use cascache::{Cache, Error, codec::Utf8};
use cascache_core::Store;
use cascache_memcached::MemcachedBackend;
use cascache_servers::{Memcached, Reply};
use futures_util::future::join_all;
use tokio::{task::yield_now, time::sleep};

use super::{builder, page, pages_of};
use crate::{
    deployments::{PATIENT, cluster, standalone},
    entries::HOUR,
    replicas::read,
};

#[tokio::test]
async fn the_fences_of_an_input_are_made_to_outlast_the_derived_entry() {
    let (store, redis) = standalone().await;
    let users = builder("user").ttl(HOUR / 12).build(store.clone(), Utf8).unwrap();
    let pages = pages_of(&users, store);
    let row = || async { Ok::<_, Infallible>("ann".to_owned()) };
    users.entry("0").tags(["org"]).get_or_load(row).await.unwrap();
    let ends = |key| redis.command(&["PEXPIRETIME", key]).text().parse::<i64>().unwrap();
    let before = ends("cas:4:user:0");

    assert_eq!(page(&pages, &users, 1, "unused").await, "ann");
    // Each TTL counts from the arrival of its own command.
    let page_ends = ends("cas:4:page:page") - PATIENT.as_millis() as i64;
    assert!(before < page_ends);
    assert!(ends("cas:4:user:0") >= page_ends && ends("cas:4:user#org") >= page_ends);
    assert_eq!(redis.command(&["DBSIZE"]), Reply::Integer(4), "two entries and two tags");
}

#[tokio::test]
async fn a_refresh_that_outlasts_the_old_entry_is_stored() {
    let (store, redis) = standalone().await;
    // On a busy machine the old entry may end before its refresh has begun, which shows nothing.
    for lasts in [500, 2000, 8000].map(Duration::from_millis) {
        let (key, brief) = (format!("{lasts:?}"), Duration::from_millis(1));
        let users = builder("user").ttl(brief).stale_if_error(lasts);
        let users = users.build(store.clone(), Utf8).unwrap();
        read(&users, &key, "old").await;
        sleep(2 * brief).await;

        let was_refresh = AtomicBool::new(false);
        let load = || async {
            let held = redis.command(&["GET", &format!("cas:4:user:{key}")]);
            was_refresh.store(matches!(held, Reply::Bytes(it) if it.ends_with(b"old")), SeqCst);
            sleep(lasts + lasts / 10).await;
            Ok::<_, Infallible>("new".to_owned())
        };
        assert_eq!(users.entry(&key).ttl(HOUR).get_or_load(load).await.unwrap(), "new");
        if was_refresh.into_inner() && users.get(&key).await.unwrap().is_some() {
            return;
        }
    }
    panic!("every refresh was refused");
}

/// The version of the source that each of 200 pages shows. Each reads a user of its own.
async fn read_pages(cache: &Cache<String>, source: &AtomicU32) -> Vec<String> {
    let page = async |id| {
        let row = || async { Ok::<_, Error>(source.load(SeqCst).to_string()) };
        let (page, user) = (format!("page:{id}"), format!("user:{id}"));
        cache.get_or_load(&page, || cache.get_or_load(&user, row)).await.unwrap()
    };
    join_all((0..200).map(page)).await
}

async fn one_clear_renews_every_page(store: impl Store) {
    let (cache, source) = (builder("site").build(store, Utf8).unwrap(), AtomicU32::new(0));
    cache.clear().await.unwrap();
    for version in 1..=3 {
        read_pages(&cache, &source).await;
        source.store(version, SeqCst);
        let cleared = AtomicBool::new(false);
        let readers = async {
            while !cleared.load(SeqCst) {
                read_pages(&cache, &source).await;
                yield_now().await;
            }
        };
        tokio::join!(readers, async {
            cache.clear().await.unwrap();
            cleared.store(true, SeqCst);
        });
        let pages = read_pages(&cache, &source).await;
        assert_eq!(pages.iter().filter(|page| **page != version.to_string()).count(), 0);
    }
}

#[tokio::test]
async fn one_clear_under_running_readers_renews_every_page() {
    let (store, redis) = standalone().await;
    // Other keys spread the scan over many steps, between which the readers run.
    redis.command(&["EVAL", "for i = 1, 20000 do redis.call('SET', i, '') end", "0"]);
    one_clear_renews_every_page(store).await;
}

#[tokio::test]
async fn one_clear_under_running_readers_renews_every_page_of_a_cluster() {
    let (store, _cluster) = cluster().await;
    one_clear_renews_every_page(store).await;
}

async fn ends_with_its_input(users: impl Store, pages: impl Store) {
    let users = builder("user").build(users, Utf8).unwrap();
    let pages = pages_of(&users, pages);
    assert_eq!(page(&pages, &users, 2, "ann").await, "ann");
    assert_eq!(pages.get("page").await.unwrap().unwrap(), "ann");
    users.invalidate("0").await.unwrap();
    assert_eq!(page(&pages, &users, 2, "bob").await, "bob");
    assert_eq!(pages.get("page").await.unwrap().unwrap(), "bob");
    users.clear().await.unwrap();
    assert_eq!(pages.get("page").await.unwrap(), None);
}

#[tokio::test]
async fn an_entry_ends_with_an_input_on_another_backend() {
    let ((redis, _redis), server) = (standalone().await, Memcached::start());
    let memcached = MemcachedBackend::builder([server.address()]).timeout(PATIENT).build().unwrap();
    ends_with_its_input(memcached.store(), redis.clone()).await;
    ends_with_its_input(redis, memcached.store()).await;
}
