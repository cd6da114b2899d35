//! The checker finds stale reads where there are some, and only there.

use std::{collections::HashMap, sync::Arc, time::Duration};

use cascache_core::BoxError;
use cascache_testkit::{Checker, Replica, Source};
use parking_lot::Mutex;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Plain get, set and delete.
    Aside,
    /// Refuses a fill that an invalidation overtook.
    Fenced,
    /// Never invalidates, and says so.
    Failing,
    /// Answers with any key's value.
    Confused,
    /// Never returns from an invalidation.
    Hanging,
}

#[derive(Clone, Default)]
struct Entry {
    generation: u64,
    value: Option<String>,
}

#[derive(Clone)]
struct Toy(Kind, Arc<Mutex<HashMap<String, Entry>>>);

fn replicas(kind: Kind) -> Vec<Toy> {
    vec![Toy(kind, Arc::default()); 2]
}

impl Replica for Toy {
    async fn read(&self, key: &str, source: &Source) -> Result<String, BoxError> {
        let slot = if self.0 == Kind::Confused { "one slot" } else { key };
        let seen = self.1.lock().entry(slot.to_owned()).or_default().clone();
        if let Some(hit) = seen.value {
            return Ok(hit);
        }
        let value = source.load(key).await;
        let mut entries = self.1.lock();
        let entry = entries.get_mut(slot).unwrap();
        if self.0 == Kind::Aside || entry.generation == seen.generation {
            entry.value = Some(value.clone());
        }
        Ok(value)
    }

    async fn invalidate(&self, key: &str) -> Result<(), BoxError> {
        match self.0 {
            Kind::Failing => return Err("the store is down".into()),
            Kind::Hanging => std::future::pending().await,
            _ => {}
        }
        let mut entries = self.1.lock();
        let entry = entries.entry(key.to_owned()).or_default();
        *entry = Entry { generation: entry.generation + 1, value: None };
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_plain_cache_is_found_stale() {
    let report = Checker::new(1).run(replicas(Kind::Aside)).await;
    assert!(report.stale > 0 && report.wrong == 0, "{report}");
    assert!(report.examples[0].to_string().contains("before the invalidation"), "{report}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_fenced_cache_is_found_clean() {
    let report = Checker::new(1).reads(4_000).run(replicas(Kind::Fenced)).await;
    report.assert_clean();
    assert_eq!(report.reads, 4_000);
    assert!(report.hits + report.loads >= report.reads / 2, "{report}");
}

#[tokio::test(start_paused = true)]
async fn replicas_that_do_not_invalidate_each_other_are_found_stale() {
    let strangers = [replicas(Kind::Fenced).remove(0), replicas(Kind::Fenced).remove(0)];
    assert!(Checker::new(1).run(strangers).await.stale > 0);
}

#[tokio::test(start_paused = true)]
async fn a_failed_invalidation_promises_nothing() {
    let report = Checker::new(1).run(replicas(Kind::Failing)).await;
    assert_eq!((report.stale, report.writes), (0, 0));
    assert!(report.write_errors > 0);
    assert_eq!(report.first_error.as_deref(), Some("the store is down"));
}

#[tokio::test(start_paused = true)]
#[should_panic(expected = "needs hits and writes")]
async fn a_run_without_writes_is_not_called_clean() {
    Checker::new(1).writers(0).run(replicas(Kind::Aside)).await.assert_clean();
}

#[tokio::test(start_paused = true)]
#[should_panic(expected = "which the source never gave for that key")]
async fn another_keys_value_is_found_wrong() {
    Checker::new(1).writers(0).run(replicas(Kind::Confused)).await.assert_clean();
}

#[tokio::test(start_paused = true)]
async fn a_call_that_never_returns_is_counted_as_hung() {
    assert_eq!(Checker::new(1).writers(3).run(replicas(Kind::Hanging)).await.hung, 3);
}

#[tokio::test(start_paused = true)]
async fn one_seed_gives_one_run() {
    let run = async |seed| {
        let report = Checker::new(seed).run(replicas(Kind::Aside)).await;
        (report.hits, report.loads, report.stale)
    };
    assert_eq!(run(7).await, run(7).await);
    assert_ne!(run(7).await, run(8).await);
}

#[tokio::test(start_paused = true)]
async fn a_run_ends_when_its_time_is_up() {
    let (start, duration) = (tokio::time::Instant::now(), Duration::from_millis(300));
    Checker::new(1).duration(duration).run(replicas(Kind::Fenced)).await.assert_clean();
    assert!((duration..duration * 2).contains(&start.elapsed()));
}

#[tokio::test(start_paused = true)]
async fn a_run_without_a_bound_goes_on_until_it_is_stopped() {
    let run = Checker::new(1).keys(3).start(replicas(Kind::Fenced));
    assert_eq!(run.keys().len(), 3);
    while run.report().reads < 6_000 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    run.stop().await.assert_clean();
}
