//! The figures that no event carries, as they reach a hook behind `FanOut` and `NonBlocking`.

use std::{future::ready, io, sync::Arc, time::Duration};

use cascache::{
    Cache, CacheBuilder, Hooks,
    codec::Json,
    core::Measure::{self, AbsenceHit, Callers, Entries, Evictions, Weight},
    event::Event,
    hooks::{FanOut, NonBlocking},
};
use cascache_testkit::ManualClock;
use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::{Backend, read};

#[derive(Default)]
struct Measures(Mutex<Vec<Measure>>);

impl Hooks for Measures {
    fn on_event(&self, _: &Event<'_>) {}

    fn on_measure(&self, namespace: &str, measure: Measure) {
        assert_eq!(namespace, "user");
        self.0.lock().push(measure);
    }
}

fn measured() -> (CacheBuilder<u32>, Arc<Measures>) {
    let measures = Arc::<Measures>::default();
    let queue = NonBlocking::new(FanOut::new().with(measures.clone()), 1000).unwrap();
    let hooks = FanOut::new().with(queue.flush_timeout(Duration::from_secs(120)));
    (Cache::builder("user").hooks(hooks), measures)
}

#[tokio::test]
async fn a_load_reports_its_callers_and_a_hit_on_an_absence_says_so() {
    let (builder, measures) = measured();
    let builder = builder.negative_ttl(Duration::from_secs(600));
    let users = builder.build(Backend::default().store(), Json).unwrap();
    let slow = async || {
        while users.stats().misses < 3 {
            tokio::task::yield_now().await;
        }
        io::Result::Ok(1)
    };
    for loaded in join_all([(); 3].map(|()| users.get_or_load("ada", slow))).await {
        assert_eq!(loaded.unwrap(), 1);
    }
    for _ in 0..2 {
        users.get_or_load_optional("gone", || ready(io::Result::Ok(None))).await.unwrap();
    }
    users.close().await.unwrap();
    assert_eq!(*measures.0.lock(), [Callers(3), Callers(1), AbsenceHit]);
}

#[tokio::test]
async fn what_is_held_is_reported_once_a_second_and_at_close() {
    let ((builder, measures), clock) = (measured(), ManualClock::new());
    let users = builder.clock(clock.clone()).cost(|_, _| 10).in_memory_weighted(400).unwrap();
    let fill = async |ids: std::ops::Range<u32>| {
        for id in ids {
            read(&users, &id.to_string(), id).await;
        }
        users.stats()
    };
    let early = fill(0..100).await;
    clock.advance(Duration::from_secs(1));
    let late = fill(100..200).await;
    users.close().await.unwrap();

    assert!(0 < early.evictions && early.evictions < late.evictions);
    let expected = [
        [Entries(0), Weight(0), Evictions(0)],
        [Entries(early.entries), Weight(10 * early.entries), Evictions(early.evictions)],
        [Entries(late.entries), Weight(late.weight), Evictions(late.evictions - early.evictions)],
    ];
    measures.0.lock().retain(|measure| *measure != Callers(1));
    assert_eq!(*measures.0.lock(), expected.concat());
}

#[cfg(feature = "sqlite")]
#[tokio::test]
async fn a_source_goes_on_reporting_the_age_of_its_last_pass() {
    use cascache::sql::{SqlSource, sqlx::sqlite::SqlitePoolOptions};

    let pool = SqlitePoolOptions::new().max_connections(1).connect("sqlite::memory:").await;
    let source = SqlSource::builder(pool.unwrap()).timeout(Duration::from_secs(60));
    let source = source.open().await.unwrap();
    let (measures, clock) = (Arc::<Measures>::default(), ManualClock::new());
    let builder = Cache::<u32>::builder("user").hooks(measures.clone()).clock(clock.clone());
    let _users = builder.source(&source).in_memory(10).unwrap();
    let is_recent = |it: &Measure| matches!(it, Measure::PassAge(age) if age.as_secs() < 60);
    for _ in 0..2 {
        clock.advance(Duration::from_secs(3600));
        measures.0.lock().clear();
        let reported = async {
            while !measures.0.lock().iter().any(is_recent) {
                source.sync().await.unwrap();
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(30), reported).await.unwrap();
    }
}

#[cfg(feature = "sqlite")]
#[tokio::test]
async fn strict_reads_report_their_waits_and_how_many_shared_a_pass() {
    use cascache::sql::{SqlSource, sqlx::SqlitePool};

    let pool = SqlitePool::connect("sqlite::memory:").await.unwrap();
    let source = SqlSource::builder(pool.clone()).timeout(Duration::from_secs(60));
    let (builder, measures) = measured();
    let users = builder.source(&source.open().await.unwrap().strict()).in_memory(10).unwrap();
    let get = || users.get("1");
    _ = tokio::join!(get(), get(), get());
    get().await.unwrap();
    pool.close().await;
    get().await.unwrap();
    users.close().await.unwrap();

    let measures = measures.0.lock();
    let gave_up = |it: &Measure| match it {
        Measure::PassWait { gave_up, .. } => Some(*gave_up),
        _ => None,
    };
    assert!(measures.iter().filter_map(gave_up).eq([false, false, false, false, true]));
    assert!(measures.contains(&Measure::PassReads(3)), "{measures:?}");
    let stats = users.stats();
    assert_eq!((stats.pass_waits, stats.passes, stats.failed_pass_waits), (5, 2, 1));
    assert!(stats.pass_wait_time > Duration::ZERO);
}
