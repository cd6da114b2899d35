//! A set of keys stored as one frame.

use cascache::{BatchOutcome, Cache, ReadSeeding, WriteOutcome, WriteSeeding};
use tokio::time::sleep;

use crate::{
    fixtures::{Db, Events, SECOND, fill, listed},
    world::{Configure, Topology, World, world},
};

const SET: [&str; 3] = ["a", "b", "c"];
const SEEDINGS: [WriteSeeding; 3] = [WriteSeeding::Strict, WriteSeeding::Fast, WriteSeeding::Off];

/// A world in which `SET` is cached as a frame. Unless `configure` seeds singles, it has none.
async fn with_frame(configure: impl Configure) -> World {
    let world = world(Topology::SharedStore, |it| {
        configure(it.batch_entries(true).seed_on_batch_write(WriteSeeding::Off))
    });
    Db::with(&SET).list(&world.caches[0], &SET).await;
    assert!(frame_key(&world).is_some());
    world
}

fn frame_key(world: &World) -> Option<String> {
    world.providers[0].keys().into_iter().find(|key| key.starts_with("cas:4:user@"))
}

fn singles(world: &World) -> String {
    let keys = world.providers[0].keys();
    keys.iter().filter_map(|key| key.strip_prefix("cas:4:user:")).collect()
}

async fn found(cache: &Cache<String>, keys: &[&str]) -> String {
    listed(cache.get_many(keys).await.unwrap().found)
}

/// Snapshots `SET` under a tag, runs `meanwhile`, and writes.
async fn write_set(cache: &Cache<String>, meanwhile: impl Future) -> BatchOutcome {
    let versions = cache.entries(&SET).tags(["t"]).snapshot_versions().await.unwrap();
    meanwhile.await;
    let entries = versions.into_iter().map(|(key, version)| (key, "v1".to_owned(), version));
    cache.set_if_versions(entries, None).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn order_and_repeats_in_a_request_do_not_matter() {
    let world = with_frame(|it| it).await;
    assert_eq!(singles(&world), "");
    assert_eq!(found(&world.caches[1], &["c", "a", "b", "a"]).await, "a=v1 b=v1 c=v1");
}

#[tokio::test(start_paused = true)]
async fn one_stale_member_drops_the_frame_and_the_read_falls_back_to_singles() {
    let events = Events::default();
    let world =
        with_frame(|it| it.seed_on_batch_write(WriteSeeding::Strict).hooks(events.clone())).await;
    let (here, there) = world.pair();
    there.invalidate("b").await.unwrap();
    fill(there, "b", "v2").await;

    assert_eq!(found(here, &SET).await, "a=v1 b=v2 c=v1");
    events.saw("batch_dropped(old_fence) b");
    assert_eq!(frame_key(&world), None);
}

#[tokio::test(start_paused = true)]
async fn a_damaged_frame_is_dropped_with_the_reason() {
    for (cut, event) in [(false, "batch_dropped(undecodable)"), (true, "batch_dropped(corrupt)")] {
        let events = Events::default();
        let world = with_frame(|it| it.hooks(events.clone())).await;
        let key = frame_key(&world).unwrap();
        let mut frame = world.providers[0].peek(&key).unwrap().to_vec();
        frame.pop();
        frame.extend((!cut).then_some(0xFF));
        world.providers[0].insert(&key, frame);

        assert_eq!(found(&world.caches[0], &SET).await, "");
        assert!(events.take().iter().any(|it| it.starts_with(event)), "no {event}");
        assert_eq!(frame_key(&world), None);
    }
}

#[tokio::test(start_paused = true)]
async fn extra_members_are_ignored_and_a_missing_one_drops_the_frame() {
    use cascache::core::{Namespace, wire};
    let events = Events::default();
    let world =
        with_frame(|it| it.seed_on_batch_write(WriteSeeding::Strict).hooks(events.clone())).await;
    let (cache, provider) = (&world.caches[0], &world.providers[0]);
    let members = SET.map(|key| provider.peek(&cache.storage_key(key).unwrap()).unwrap());
    let plant = |members| {
        let key = Namespace::new("user").unwrap().batch(["a", "b"]);
        provider.clear();
        provider.insert(key.as_str(), wire::batch(&key, members, usize::MAX).unwrap());
    };
    plant(&members);
    assert_eq!(found(cache, &["a", "b"]).await, "a=v1 b=v1");
    plant(&members[1..]);
    assert_eq!(found(cache, &["a", "b"]).await, "");
    events.saw("batch_dropped(missing_member) a");
}

#[tokio::test(start_paused = true)]
async fn if_a_version_moved_the_current_members_are_stored_as_singles() {
    for seeding in SEEDINGS {
        let world =
            world(Topology::SharedStore, |it| it.batch_entries(true).seed_on_batch_write(seeding));
        let cache = &world.caches[0];
        let outcome = write_set(cache, cache.invalidate("b")).await;

        let (stored, refused) = (WriteOutcome::Stored, WriteOutcome::VersionMismatch);
        assert_eq!(outcome.frame, refused);
        assert_eq!(SET.map(|key| outcome.keys[key]), [stored, refused, stored]);
        assert_eq!((frame_key(&world), singles(&world).as_str()), (None, "ac"));
    }
}

#[tokio::test(start_paused = true)]
async fn no_seeding_mode_outlives_a_tag() {
    for seeding in SEEDINGS {
        let world =
            world(Topology::SharedStore, |it| it.batch_entries(true).seed_on_batch_write(seeding));
        let cache = &world.caches[0];
        let late = write_set(cache, cache.invalidate_tag("t")).await;
        assert!(late.keys.values().all(|&outcome| outcome == WriteOutcome::VersionMismatch));
        assert_eq!(found(cache, &SET).await, "");

        assert_eq!(write_set(cache, async {}).await.frame, WriteOutcome::Stored);
        assert_eq!(singles(&world), if seeding == WriteSeeding::Off { "" } else { "abc" });
        cache.invalidate_tag("t").await.unwrap();
        assert_eq!(found(cache, &SET).await + &found(cache, &["a"]).await, "");
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_seeds_singles_that_live_no_longer_than_their_members() {
    let cases = [
        (ReadSeeding::Off, "a=v1 b=v1 c=v1", "b=own"),
        (ReadSeeding::IfMissing, "a=v1 b=own c=v1", "a=v1 b=own"),
        (ReadSeeding::All, "a=v1 b=own c=v1", "a=v1 b=own"),
    ];
    for (seeding, served, seeded) in cases {
        let world = with_frame(|it| it.ttl(4 * SECOND).seed_on_batch_read(seeding)).await;
        let cache = &world.caches[0];
        fill(cache, "b", "own").await;
        sleep(3 * SECOND).await;
        assert_eq!(found(cache, &SET).await, served);
        assert_eq!(found(cache, &["a", "b"]).await, seeded);
        sleep(SECOND).await;
        assert_eq!(found(cache, &["a", "b"]).await, "");
    }
}

#[tokio::test(start_paused = true)]
async fn batch_ttl_can_shorten_a_frame_but_not_lengthen_it() {
    for (batch_ttl, lasts) in [(SECOND, SECOND), (60 * SECOND, 4 * SECOND)] {
        let world = with_frame(|it| it.ttl(4 * SECOND).batch_ttl(batch_ttl)).await;
        assert_eq!(world.providers[0].ttl(&frame_key(&world).unwrap()), Some(lasts));
        sleep(lasts).await;
        assert_eq!(found(&world.caches[0], &SET).await, "");
    }
}
