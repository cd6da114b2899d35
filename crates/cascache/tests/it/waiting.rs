//! No caller waits for longer than its option says.

use std::{convert::Infallible, time::Duration};

use cascache::Cache;
use cascache_testkit::{Op, When};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use crate::{
    fixtures::{Caller, SECOND, gives, settle},
    world::{Topology, world},
};

const MS: Duration = Duration::from_millis(1);

async fn slowly(time: Duration) -> Result<String, Infallible> {
    sleep(time).await;
    Ok("v1".into())
}

/// How long a read takes whose load takes `time`.
async fn timed(cache: Cache<String>, key: &str, time: Duration) -> Duration {
    let began = Instant::now();
    cache.get_or_load(key, || slowly(time)).await.unwrap();
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn a_dropped_leader_frees_its_claim() {
    let world = world(Topology::SharedStore, |it| it.share_across_replicas(3 * SECOND));
    let (here, there) = world.pair();
    for (key, heir) in [("a", here), ("b", there)] {
        let leader = Caller::start(here, key).await;
        let waiter = Caller::start(heir, key).await;
        leader.task.abort();
        sleep(10 * MS).await;
        assert_eq!(waiter.load("v1").await, "v1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_waits_for_other_replicas_once_however_often_its_key_is_invalidated() {
    let world = world(Topology::SharedStore, |it| it.share_across_replicas(500 * MS));
    let (mut reads, mut random) = (JoinSet::new(), fastrand::Rng::with_seed(1));
    for tick in 0..2000 {
        if tick % 10 == 0 {
            world.caches[2].invalidate("a").await.unwrap();
        }
        reads.spawn(timed(world.caches[random.usize(..3)].clone(), "a", 200 * MS));
        sleep(10 * MS).await;
    }
    let slowest = reads.join_all().await.into_iter().max().unwrap();
    assert!(slowest <= 750 * MS, "{slowest:?} of paused time");
}

#[tokio::test(start_paused = true)]
async fn batch_reads_of_a_key_that_keeps_changing_do_not_fill_the_queue() {
    let world = world(Topology::InMemory, |it| it.max_concurrent_loads(4));
    let (cache, mut others) = (&world.caches[0], JoinSet::new());
    for tick in 0..300 {
        cache.invalidate("hot").await.unwrap();
        let reader = cache.clone();
        tokio::spawn(async move {
            let load = async |keys: Vec<String>| {
                Ok::<_, Infallible>([(keys[0].clone(), slowly(100 * MS).await?)])
            };
            reader.get_many_or_load(&["hot"], load).await.unwrap()
        });
        if tick % 50 == 49 {
            let cache = cache.clone();
            others.spawn(async move { timed(cache, &tick.to_string(), Duration::ZERO).await });
        }
        sleep(10 * MS).await;
    }
    let slowest = others.join_all().await.into_iter().max().unwrap();
    assert!(slowest <= 200 * MS, "{slowest:?} of paused time");
}

#[tokio::test(start_paused = true)]
async fn a_write_that_hangs_keeps_nobody_past_load_timeout_and_still_lands() {
    let world = world(Topology::SharedStore, |it| it.load_timeout(SECOND));
    let cache = &world.caches[0];
    let write = world.faults[0].pause(Op::Set, When::Before);
    let both = async {
        tokio::join!(cache.get_or_load("a", gives("v1")), cache.get_or_load("a", gives("v2")))
    };
    let (leader, waiter) = timeout(SECOND + MS, both).await.expect("a caller waits for the store");
    assert_eq!([leader.unwrap(), waiter.unwrap()], ["v1"; 2]);

    write.release();
    settle().await;
    assert_eq!(cache.get("a").await.unwrap().unwrap(), "v1");
}
