//! Read guards.

use std::{
    future::ready,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use cascache::{CacheBuilder, ReadSeeding};
use tokio::time::sleep;

use crate::{
    fixtures::{Db, Down, Events, SECOND, fails, fill, listed},
    world::{stored_worlds, worlds},
};

/// A guard that rejects the key `b` once, when it is armed.
#[derive(Clone, Default)]
struct Trap(Arc<AtomicBool>);

impl Trap {
    fn set(&self, builder: CacheBuilder<String>) -> CacheBuilder<String> {
        let armed = Arc::clone(&self.0);
        builder.read_guard(move |key, _| {
            ready(Ok::<_, Down>(key != "b" || !armed.swap(false, SeqCst)))
        })
    }

    fn arm(&self) {
        self.0.store(true, SeqCst);
    }
}

#[tokio::test(start_paused = true)]
async fn a_veto_or_a_failed_guard_is_a_miss_that_removes_the_entry() {
    let events = Events::default();
    let guard = |_: &str, value: &String| ready(value.parse::<bool>());
    for world in worlds(|it| it.read_guard(guard).hooks(events.clone())) {
        let cache = &world.caches[0];
        for value in ["false", "not a verdict"] {
            fill(cache, "a", value).await;
            assert_eq!(cache.get("a").await.unwrap(), None);
            events.saw("vetoed a");
            assert!(world.providers[0].is_empty());
        }
        fill(cache, "a", "false").await;
        fill(cache, "a", "true").await;
        assert_eq!(cache.get("a").await.unwrap().unwrap(), "true");
        assert_eq!(cache.stats().vetoes, 3);
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_guard_is_asked_once_and_names_the_keys_to_reject() {
    let asked = Arc::new(Mutex::new(Vec::new()));
    let configure = |builder: CacheBuilder<String>| {
        let asked = Arc::clone(&asked);
        builder.batch_read_guard(move |hits| {
            asked.lock().unwrap().push(hits.iter().map(|hit| hit.0).collect::<String>());
            ready(if hits.len() == 2 { Err(Down) } else { Ok(vec!["b".into(), "unasked".into()]) })
        })
    };
    for world in worlds(configure) {
        let (cache, db) = (&world.caches[0], Db::with(&["a", "b", "c"]));
        db.list(cache, &["a", "b", "c"]).await;
        db.set("b", "v2");
        assert_eq!(db.list(cache, &["a", "b", "c"]).await, "a=v1 b=v2 c=v1");
        assert_eq!(cache.get_many(&["a", "c"]).await.unwrap().missing, ["a", "c"]);
        assert_eq!(std::mem::take(&mut *asked.lock().unwrap()), ["abc", "ac"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_rejected_value_comes_back_through_no_frame_single_or_replica() {
    let trap = Trap::default();
    let options = |it: CacheBuilder<_>| it.batch_entries(true).seed_on_batch_read(ReadSeeding::All);
    for vetoed_in in [&["b"][..], &["a", "b"]] {
        for world in stored_worlds(|it| trap.set(options(it))) {
            let ((here, there), db) = (world.pair(), Db::with(&["a", "b"]));
            db.list(here, &["a", "b"]).await;
            db.list(there, &["a", "b"]).await;
            trap.arm();
            assert_eq!(here.get_many(vetoed_in).await.unwrap().missing, ["b"]);

            for cache in [here, there] {
                assert_eq!(listed(cache.get_many(&["a", "b"]).await.unwrap().found), "a=v1");
                assert_eq!(cache.get("b").await.unwrap(), None);
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_rejected_value_is_not_served_aged() {
    let trap = Trap::default();
    for grace in [CacheBuilder::serve_stale, CacheBuilder::stale_if_error] {
        for world in worlds(|it| trap.set(grace(it.ttl(SECOND), 60 * SECOND))) {
            let cache = &world.caches[0];
            fill(cache, "b", "v1").await;
            sleep(SECOND).await;
            trap.arm();
            for _ in 0..2 {
                cache.get_or_load("b", fails).await.unwrap_err();
            }
            assert_eq!(cache.stats().vetoes, 1);
        }
    }
}
