//! A cache's calls in a log.
//!
//! `tracing` remembers whether a call site is of interest from the first thread to reach it, so
//! every test that uses `TracingHooks` must first set a subscriber.

use std::{fs, io};

use cascache::{Cache, LocalVersionStore, Split, Store, codec::Json, hooks::TracingHooks};
use cascache_testkit::MemoryProvider;
use tempfile::NamedTempFile;
use tracing::{Instrument, Level, instrument::WithSubscriber};
use tracing_subscriber::fmt::format::FmtSpan;

use crate::{Backend, read};

const KEY: &str = "ada@example.com";

/// What is logged while `story` runs, with a line for the end of each span.
async fn log_of(story: impl Future<Output = ()>) -> String {
    let file = NamedTempFile::new().unwrap();
    let format = tracing_subscriber::fmt().without_time().with_ansi(false).with_level(false);
    let subscriber = format.with_max_level(Level::TRACE).with_span_events(FmtSpan::CLOSE);
    story.with_subscriber(subscriber.with_writer(file.reopen().unwrap()).finish()).await;
    fs::read_to_string(file).unwrap()
}

fn traced(store: impl Store) -> Cache<u32> {
    Cache::builder("user").hooks(TracingHooks::new()).build(store, Json).unwrap()
}

fn hashed(key: &str) -> String {
    TracingHooks::new().logged_key(key)
}

#[track_caller]
fn assert_has(log: &str, start: &str) {
    assert!(log.lines().any(|line| line.starts_with(start)), "no line starts {start}:\n{log}");
}

#[tokio::test]
async fn a_loader_runs_in_a_span_below_its_callers() {
    let log = log_of(async {
        let users = traced(Backend::default().store());
        let load = || async {
            tracing::info!(target: "db", "asked");
            tokio::task::yield_now().await;
            tracing::info!(target: "db", "answered");
            io::Result::Ok(1)
        };
        let request = users.get_or_load(KEY, load).instrument(tracing::info_span!("request"));
        let bystander = async { tracing::info!(target: "other", "meanwhile") };
        tokio::join!(biased; request, bystander).0.unwrap();
    })
    .await;
    let key = hashed(KEY);
    let span =
        format!(r#"request:cascache.load{{namespace="user" key="{key}" keys=1 reason="miss"}}"#);
    for rest in ["db: asked", "db: answered", "cascache: close"] {
        assert_has(&log, &format!("{span}: {rest}"));
    }
    assert_has(&log, "other: meanwhile");
}

#[tokio::test]
async fn each_kind_of_invalidation_has_a_span() {
    let log = log_of(async {
        let users = traced(Backend::default().store());
        users.invalidate(KEY).await.unwrap();
        users.invalidate_many(&["1", "2"]).await.unwrap();
        users.invalidate_tag("org:7").await.unwrap();
        users.clear().await.unwrap();
    })
    .await;
    let span = r#"cascache.invalidate{namespace="user""#;
    assert_has(&log, &format!(r#"{span} key="{}" keys=1 scope="key"}}"#, hashed(KEY)));
    assert_has(&log, &format!(r#"{span} keys=2 scope="key"}}"#));
    assert_has(&log, &format!(r#"{span} key="{}" keys=1 scope="tag"}}"#, hashed("org:7")));
    assert!(log.contains(r#"scope="namespace"}: cascache: close"#), "{log}");
}

#[tokio::test]
async fn no_key_reaches_the_log_even_when_things_go_wrong() {
    let log = log_of(async {
        let backend = Backend::default();
        let users = traced(backend.store());
        users.get_or_load(KEY, || async { Err(io::Error::other(KEY)) }).await.unwrap_err();
        read(&users, KEY, 1).await;
        backend.values.insert(&users.storage_key(KEY).unwrap(), KEY);
        users.get(KEY).await.unwrap();
        users.invalidate(KEY).await.unwrap();
    })
    .await;
    for event in ["miss", "load", "stored", "healed", "invalidated"] {
        let fields = format!(r#"event="{event}" namespace="user" key="{}""#, hashed(KEY));
        assert!(log.contains(&fields), "{log}");
    }
    assert!(!log.contains("example.com"), "{log}");
}

#[tokio::test]
async fn shared_values_under_local_fences_log_the_cure() {
    let store = Split::new(MemoryProvider::new().shared(), LocalVersionStore::default());
    let log = log_of(async { drop(traced(store)) }).await;
    assert!(log.contains(r#"event="warning""#) && log.contains("a shared VersionStore"), "{log}");
}

#[tokio::test]
async fn work_in_a_task_of_its_own_stays_inside_the_callers_span() {
    // The test's one thread runs those tasks too, so they find this subscriber.
    let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry());
    let span = || async { io::Result::Ok(tracing::Span::current().metadata().map(|it| it.name())) };
    let cache = Cache::builder("user").in_memory(8).unwrap().with_loader(move |_| span());
    let calls = async { [cache.get("a").await, cache.invalidate_after(&["a"], span()).await] };
    let spans = calls.instrument(tracing::info_span!("request")).await;
    assert_eq!(spans.map(Result::unwrap), [Some("request"); 2]);
}
