//! Get, query, insert.

use cascache::{
    Cache, CacheBuilder, Error, ErrorKind, Ticket, ValueOrTicket,
    WriteOutcome::{Disabled, Rejected, Stored, VersionMismatch},
};
use tokio::time::sleep;

use crate::{
    fixtures::{Db, Events, SECOND, fill},
    world::{stored_worlds, worlds},
};

#[track_caller]
fn ticket(answer: Result<ValueOrTicket<String>, Error>) -> Ticket<String> {
    match answer.unwrap() {
        ValueOrTicket::Ticket(ticket) => ticket,
        ValueOrTicket::Value(value) => panic!("{value} was served"),
    }
}

async fn value(cache: &Cache<String>, key: &str) -> Option<String> {
    match cache.get_or_ticket(key).await.unwrap() {
        ValueOrTicket::Value(value) => Some(value),
        ValueOrTicket::Ticket(_) => None,
    }
}

#[tokio::test(start_paused = true)]
async fn a_miss_gives_a_ticket_that_stores_from_any_task() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let ticket = ticket(cache.get_or_ticket("a").await);
        assert_eq!(tokio::spawn(ticket.insert("v1".into())).await.unwrap(), Stored);
        assert_eq!(value(cache, "a").await.unwrap(), "v1");
        let stats = cache.stats();
        assert_eq!((stats.misses, stats.stored, stats.hits), (1, 1, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_ticket_loses_to_each_kind_of_invalidation() {
    for kind in ["key", "tag", "clear", "put"] {
        for world in worlds(|it| it) {
            let (here, there) = world.pair();
            let ticket = ticket(here.entry("a").tags(["t"]).get_or_ticket().await);
            match kind {
                "key" => there.invalidate("a").await.unwrap(),
                "tag" => there.invalidate_tag("t").await.unwrap(),
                "clear" => there.clear().await.unwrap(),
                _ => assert_eq!(there.put("a", "new".into()).await.unwrap(), Stored),
            }
            assert_eq!(ticket.insert("old".into()).await, VersionMismatch, "{kind}");
            for cache in &world.caches {
                assert_ne!(value(cache, "a").await.as_deref(), Some("old"), "{kind}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_ticket_holds_nobody_up_and_a_later_one_does_not_revive_it() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        let early = ticket(here.get_or_ticket("a").await);
        drop(ticket(here.get_or_ticket("a").await));
        there.invalidate("a").await.unwrap();
        let late = ticket(here.get_or_ticket("a").await);
        assert_eq!(late.insert("new".into()).await, Stored);
        assert_eq!(early.insert("old".into()).await, VersionMismatch);
        assert_eq!(value(here, "a").await.unwrap(), "new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_ticket_carries_the_ttl_and_the_tags_of_its_call() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        ticket(here.entry("a").ttl(SECOND).get_or_ticket().await).insert("v1".into()).await;
        ticket(here.entry("b").tags(["t"]).get_or_ticket().await).insert("v1".into()).await;
        assert!(value(here, "a").await.is_some());
        sleep(SECOND).await;
        assert_eq!((value(here, "a").await, value(here, "b").await), (None, Some("v1".into())));
        there.invalidate_tag("t").await.unwrap();
        assert_eq!(value(here, "b").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn an_aged_value_and_a_cached_absence_each_give_a_ticket_that_replaces_them() {
    for world in worlds(|it| it.ttl(SECOND).serve_stale(60 * SECOND).negative_ttl(60 * SECOND)) {
        let cache = &world.caches[0];
        fill(cache, "aged", "v1").await;
        assert_eq!(Db::default().read(cache, "absent").await, None);
        sleep(SECOND).await;
        for key in ["aged", "absent"] {
            assert_eq!(ticket(cache.get_or_ticket(key).await).insert("v2".into()).await, Stored);
            assert_eq!(value(cache, key).await.unwrap(), "v2");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_failing_store_fails_neither_step() {
    let events = Events::default();
    for world in stored_worlds(|it| it.hooks(events.clone())) {
        let cache = &world.caches[0];
        let before = ticket(cache.get_or_ticket("a").await);
        world.cut_off();
        let during = ticket(cache.get_or_ticket("a").await);
        assert_eq!(before.insert("v1".into()).await, Rejected);
        events.saw("store_error(write) a");
        world.heal();
        assert_eq!(during.insert("v1".into()).await, VersionMismatch);
        assert_eq!(value(cache, "a").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cache_that_is_off_gives_tickets_that_store_nothing() {
    for world in worlds(CacheBuilder::disabled) {
        let ticket = ticket(world.caches[0].get_or_ticket("a").await);
        assert_eq!(ticket.insert("v1".into()).await, Disabled);
    }
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        fill(cache, "a", "v1").await;
        cache.close().await.unwrap();
        assert_eq!(ticket(cache.get_or_ticket("a").await).insert("v2".into()).await, Rejected);
        assert_eq!(cache.get_or_ticket("").await.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_takes_a_ticket_ends_with_that_key() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        let render = async || {
            ticket(here.get_or_ticket("user").await).insert("v1".into()).await;
            Ok::<_, Error>("page of v1".to_owned())
        };
        here.get_or_load("page", render).await.unwrap();
        assert!(value(here, "page").await.is_some());
        there.invalidate("user").await.unwrap();
        assert_eq!(value(here, "page").await, None);
    }
}
