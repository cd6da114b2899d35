//! Watches, and what they log.

use std::{collections::BTreeSet, time::Duration};

use cascache::{Cache, ErrorKind, Key};
use cascache_sql::{SqlSource, Watch};
use futures_util::future::join_all;

use super::{
    Site,
    process::{Process, patient, rename, some, watch},
};
use crate::fixture::MINUTE;

/// What `script` adds to the log, as `namespace kind name`.
pub(crate) async fn logged<S: Site>(db: &S, script: &str) -> BTreeSet<String> {
    db.run(&format!("DELETE FROM cascache_log; {script}")).await;
    let rows = "SELECT namespace || ' ' || kind || ' ' || name FROM cascache_log";
    S::column(&db.pool(), rows).await.into_iter().collect()
}

pub(crate) fn set<const N: usize>(rows: [&str; N]) -> BTreeSet<String> {
    rows.map(str::to_owned).into()
}

pub(crate) async fn many_replicas_install_at_once_and_change_nothing_twice(db: impl Site) {
    let start = async || patient(&db).open().await?.install(&watch()).await;
    for outcome in join_all((0..4).map(|_| start())).await {
        outcome.unwrap();
    }
    assert_eq!(logged(&db, &rename("new")).await, set(["user key 1", "user tag org:7"]));
    assert_eq!(db.count("cascache_log").await, 2);

    // It needs no lock that a writer holds, and clears no cache.
    let process = Process::local(&db).await;
    process.fill("2").await;
    let writer = process.begin(&rename("newer")).await;
    start().await.unwrap();
    writer.commit().await.unwrap();
    process.source.sync().await.unwrap();
    assert_eq!(process.cached("2").await, some("other"));
}

pub(crate) async fn bad_watches_are_named_and_change_nothing(db: impl Site) {
    db.run("CREATE TABLE events (id INT, at TIMESTAMP, cost NUMERIC)").await;
    db.run("CREATE VIEW seen AS SELECT id FROM events").await;
    let source = patient(&db).open().await.unwrap();
    let events = || Watch::table("events").key("event", "{id}");
    let cases = [
        (Watch::table("evnets").key("event", "{id}"), "\"evnets\": there is no such table"),
        (Watch::table("seen").key("event", "{id}"), "watch the tables under it"),
        (Watch::table("events"), "call key, tag or clear"),
        (events().tag("event", "{di}"), "no column \"di\""),
        (events().key("event", "{at}"), "the column \"at\""),
        (events().key("event", "{cost}"), "Watch::expression"),
        (events().key("event", "a:{id"), "\"a:{id\" has a { that is not closed"),
        (events().key("event", "{{id}"), "closes nothing"),
        (events().key("event", "{}"), "no name"),
        (events().key("event", ""), "is empty"),
        (events().key("", "{id}"), "the namespace is empty"),
        (events().key("event", "\0{id}"), "NUL"),
        (events().key("event", "{x}").expression("x", "{di} + 1"), "no column \"di\""),
        (events().key("event", "{x}").expression("x", "nonsense({id})"), "nonsense"),
    ];
    for (watch, expected) in cases {
        let error = source.install(&watch).await.unwrap_err();
        assert!(error.to_string().contains(expected), "{error} lacks {expected}");
        assert_eq!(error.kind(), ErrorKind::Config, "{error}");
    }
    assert_eq!(logged(&db, "INSERT INTO events (id) VALUES (1)").await, set([]));
    assert_eq!(db.count("cascache_watches").await, 0);
}

pub(crate) async fn bad_options_are_refused(db: impl Site) {
    let builder = || SqlSource::builder(db.pool()).timeout(MINUTE);
    let cases = [
        (builder().table_prefix("a; b"), "prefix"),
        (builder().group("\0"), "group"),
        (builder().poll_interval(Duration::ZERO), "poll_interval"),
        (builder().max_wait(Duration::ZERO), "max_wait"),
        (builder().retention(Duration::ZERO), "retention"),
        (builder().timeout(Duration::ZERO), "timeout"),
        (builder().max_lag(Duration::from_millis(50)), "max_lag"),
    ];
    for (builder, option) in cases {
        let error = builder.open().await.unwrap_err();
        assert!(error.kind() == ErrorKind::Config && error.message().contains(option), "{error}");
    }

    let forever = Duration::MAX;
    let longest = builder().timeout(forever).max_wait(forever).retention(forever).max_lag(forever);
    let process = Process::start(&db, longest, super::process::local_store()).await;
    process.fill("1").await;
    process.source.commit_strict(process.begin(&rename("new")).await).await.unwrap();
    process.source.prune().await.unwrap();
    Cache::<u8>::builder("\0").source(&process.source).in_memory(1).unwrap_err();
}

pub(crate) async fn keys_are_spelled_as_typed_keys_are(db: impl Site) {
    let source = patient(&db).open().await.unwrap();
    let watch = Watch::table("users")
        .key("pair", "{org}:{name}")
        .key("name", "{name}")
        .key("all", "()")
        .tag("next", "{{{next}}}")
        .expression("next", "{id} + 1")
        .clear("list");
    source.install(&watch).await.unwrap();

    let pair = format!("pair key {}", &*(-7, r"a:b\c".to_owned()).key_text());
    let all = format!("all key {}", &*().key_text());
    assert_eq!(
        logged(&db, r"INSERT INTO users VALUES (3, -7, 'a:b\c')").await,
        set([&pair, r"pair key -7:a:b\c", r"name key a:b\c", &all, "next tag {4}", "list clear "])
    );
    let nulls = logged(&db, "INSERT INTO users VALUES (4, 7, NULL)").await;
    assert_eq!(nulls, set([&all, "next tag {5}", "list clear "]));
}

pub(crate) async fn names_and_values_stay_text<S: Site>(db: S) {
    let name = r#"a'b"c\ $body$ %s; --"#;
    let quoted = format!("\"{}\"", name.replace('"', "\"\""));
    db.run(&format!("CREATE TABLE {quoted} ({quoted} TEXT UNIQUE)")).await;
    let source = patient(&db).group(name).open().await.unwrap();
    let watch = Watch::table(name).key(name, format!("{name}{{{name}}}"));
    source.install(&watch).await.unwrap();
    source.verify(&watch).await.unwrap();

    let cache: Cache<u8> = Cache::builder(name).source(&source).in_memory(10).unwrap();
    let key = name.repeat(2);
    cache.put(&key, 1).await.unwrap();
    assert_eq!(cache.get(&key).await.unwrap(), Some(1));
    db.run(&format!("INSERT INTO {quoted} VALUES ('{}')", name.replace('\'', "''"))).await;
    source.sync().await.unwrap();
    assert_eq!(cache.get(&key).await.unwrap(), None);
    source.uninstall(&watch).await.unwrap();
}

pub(crate) async fn the_printed_sql_passes_verification(db: impl Site) {
    let sql = patient(&db).migration(&[watch()]).await.unwrap();
    db.run(&sql).await;
    db.run(&sql.replace('\n', "\r\n  ")).await;
    let source = patient(&db).open().await.unwrap();
    source.verify(&watch()).await.unwrap();
    assert_eq!(logged(&db, &rename("new")).await, set(["user key 1", "user tag org:7"]));

    let error = source.verify(&watch().key("name", "{name}")).await.unwrap_err().to_string();
    assert!(error.contains(r#"for the key "{name}" of "name""#), "{error}");
    assert!(error.contains("is missing") && !error.contains("{id}"), "{error}");

    db.run(&sql.replace("'org:'", "'organ:'")).await;
    let error = source.verify(&watch()).await.unwrap_err().to_string();
    assert!(error.contains("org:{org}") && error.contains("has another"), "{error}");
    source.install(&watch()).await.unwrap();
    source.verify(&watch()).await.unwrap();
}

pub(crate) async fn watches_on_one_table_leave_each_other_alone(db: impl Site) {
    let source = patient(&db).open().await.unwrap();
    let (old, new) = (watch(), Watch::table("users").key("user", "v2/{id}"));
    source.install(&old).await.unwrap();
    source.install(&new).await.unwrap();
    assert_eq!(logged(&db, &rename("a")).await.len(), 3);
    source.uninstall(&old).await.unwrap();
    source.uninstall(&old).await.unwrap();
    assert_eq!(logged(&db, &rename("b")).await, set(["user key v2/1"]));
}

pub(crate) async fn a_table_that_lost_its_triggers_is_not_cached(db: impl Site) {
    let process = Process::local(&db).await;
    process.fill("1").await;
    db.run(
        "CREATE TABLE rebuilt (id BIGINT PRIMARY KEY, org INT, name TEXT); \
         INSERT INTO rebuilt VALUES (1, 7, 'rebuilt'); \
         ALTER TABLE users RENAME TO retired; ALTER TABLE rebuilt RENAME TO users",
    )
    .await;
    let error = process.source.sync().await.unwrap_err().to_string();
    assert!(error.contains("\"users\"") && error.contains("install"), "{error}");
    assert_eq!((process.read("1").await, process.cached("1").await), (some("rebuilt"), None));

    process.source.install(&watch()).await.unwrap();
    process.source.sync().await.unwrap();
    assert_eq!(
        (process.read("1").await, process.cached("1").await),
        (some("rebuilt"), some("rebuilt"))
    );
    db.run("UPDATE retired SET name = 'still writable'").await;
}

pub(crate) async fn a_key_column_whose_name_is_taken_stops_the_hits(db: impl Site) {
    let process = Process::local(&db).await;
    db.run("ALTER TABLE users RENAME org TO former").await;
    process.source.sync().await.unwrap();
    process.fill("1").await;
    db.run("ALTER TABLE users ADD org INT").await;
    let error = process.source.sync().await.unwrap_err();
    assert!(error.message().contains("a key column's name"), "{error}");
    assert_eq!(process.cached("1").await, None);
    process.source.install(&watch()).await.unwrap();
    process.source.sync().await.unwrap();
    process.fill("1").await;
}
