//! What reaches a log, and what must not.

use std::{collections::BTreeSet, io};

use cascache_core::{
    Error,
    event::{EventKind, Operation, Scope},
};
use cascache_hooks::{Hooks, TracingHooks};

use crate::fixtures::{KEY, Log, documented, emit, every_kind, failure, load, loading};

fn logged(
    hooks: &TracingHooks,
    key: &str,
    kinds: impl IntoIterator<Item = EventKind>,
) -> Vec<String> {
    let log = Log::capture();
    kinds.into_iter().for_each(|kind| emit(hooks, key, kind));
    log.lines()
}

#[test]
fn a_record_has_structured_fields() {
    assert_eq!(
        logged(&TracingHooks::new().plain_keys(), "42", [load(Some(failure()))]),
        [concat!(
            r#"WARN cascache: the load failed event="load" namespace="user" key="42" keys=1 "#,
            r#"reason="miss" duration_ms=250.0 error.kind="load" error.message="the loader failed""#,
        )]
    );
}

#[test]
fn every_event_is_logged_at_its_documented_levels() {
    let lines = logged(&TracingHooks::new(), KEY, every_kind());
    let levels = lines.iter().map(|line| line.split(' ').next().unwrap());
    let seen: BTreeSet<_> = every_kind().iter().map(EventKind::name).zip(levels).collect();
    let table = documented("event");
    let promised: BTreeSet<_> = table
        .iter()
        .flat_map(|row| {
            let levels = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR"].into_iter();
            levels.filter(|level| row[2].contains(level)).map(|level| (row[0].as_str(), level))
        })
        .collect();
    assert_eq!(seen, promised);
}

#[test]
fn by_default_no_key_and_no_cause_reaches_the_log() {
    let hooks = TracingHooks::new();
    let lines = logged(&hooks, KEY, every_kind());
    assert_eq!(lines.len(), every_kind().len());
    for line in lines {
        assert!(!line.contains("example.com") && !line.contains("hunter2"), "{line}");
        assert!(line.contains(&hooks.logged_key(KEY)), "{line}");
    }
}

#[test]
fn an_io_error_shows_its_kind_and_not_its_text() {
    let cause = io::Error::new(io::ErrorKind::ConnectionRefused, "hunter2");
    let kind = EventKind::StoreError {
        operation: Operation::Read,
        error: Error::store("no reply", cause),
    };
    let line = logged(&TracingHooks::new(), KEY, [kind]).remove(0);
    assert!(line.ends_with(r#"error.cause="connection refused""#), "{line}");
}

#[test]
fn hashes_agree_across_replicas_and_depend_on_the_secret() {
    let hash = |secret: &[u8], key| TracingHooks::new().hash_keys_with(secret).logged_key(key);
    assert_eq!(TracingHooks::new().logged_key("42"), TracingHooks::new().logged_key("42"));
    assert_eq!(hash(b"a", "42"), hash(b"a", "42"));
    assert_ne!(hash(b"a", "42"), hash(b"a", "43"));
    assert_ne!(hash(b"a", "42"), hash(b"b", "42"));
    assert!(format!("{:?}", TracingHooks::new().hash_keys_with(b"a")).contains("keys: Hashed,"));
}

#[test]
fn plain_keys_and_causes_stay_text() {
    let hooks = TracingHooks::new().plain_keys().error_causes();
    let key = "a\r\nERROR \u{1b}[31m\u{202e}\u{2028}\"";
    assert_eq!(hooks.logged_key(key), r#"a\r\nERROR \u{1b}[31m\u{202e}\u{2028}\""#);
    let lines = logged(&hooks, key, [load(Some(failure()))]);
    assert!(
        matches!(&lines[..], [line] if line.is_ascii() && line.contains("hunter2")),
        "{lines:?}"
    );
}

#[test]
fn a_long_plain_key_is_cut() {
    assert_eq!(
        TracingHooks::new().plain_keys().logged_key(&"é".repeat(257)),
        "é".repeat(256) + "..."
    );
}

#[test]
fn noisy_events_are_sampled_and_failed_invalidations_never() {
    let failed = EventKind::InvalidateFailed { scope: Scope::Key, error: failure() };
    let count = |hooks, kind| logged(&hooks, KEY, vec![kind; 500]).len();
    assert!((20..500).contains(&count(TracingHooks::new(), EventKind::Miss)));
    assert_eq!(count(TracingHooks::new().sample(0), EventKind::Miss), 0);
    assert_eq!(count(TracingHooks::new().unsampled(), EventKind::Miss), 500);
    assert_eq!(count(TracingHooks::new().sample(0), failed), 500);
}

#[test]
fn a_span_covers_what_is_logged_between_enter_and_exit() {
    let (hooks, log) = (TracingHooks::new(), Log::capture());
    let span = hooks.span(&loading()).unwrap();
    span.enter();
    tracing::info!(target: "app", "inside");
    span.exit();
    tracing::info!(target: "app", "outside");
    let fields =
        format!(r#"namespace="user" key="{}" keys=1 reason="miss""#, hooks.logged_key(KEY));
    assert_eq!(
        log.lines(),
        [format!("INFO cascache.load{{{fields}}}: app: inside"), "INFO app: outside".into()]
    );
}
