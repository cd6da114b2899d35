//! Narrowing, listing and removing rules, and living with those of earlier releases.

use std::{
    fmt::{self, Write},
    fs,
    sync::{Arc, Mutex},
};

use cascache::Cache;
use cascache_sql::{InstalledRule, Watch};
use tracing::{Event, Metadata, Subscriber, field::Field, instrument::WithSubscriber, span};

use super::{
    Site,
    install::{logged, set},
    process::{Process, patient, rename, some, watch},
};

/// The SQL in the manual that opens with this comment.
pub(crate) fn manual(comment: &str) -> String {
    let page = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/watches.md"));
    let page = page.unwrap();
    let block = page.split("```").find(|it| it.starts_with(&format!("sql\n-- {comment}")));
    block.expect(comment)["sql\n".len()..].to_owned()
}

/// What `work` warns of through `tracing`.
pub(crate) async fn warnings(work: impl Future<Output = Result<(), cascache::Error>>) -> String {
    struct Collector(Arc<Mutex<String>>);

    impl Subscriber for Collector {
        fn enabled(&self, metadata: &Metadata<'_>) -> bool {
            metadata.is_event() && metadata.target() == "cascache"
        }

        fn event(&self, event: &Event<'_>) {
            event.record(&mut |_: &Field, value: &dyn fmt::Debug| {
                writeln!(self.0.lock().unwrap(), "{value:?}").unwrap();
            });
        }

        fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
            span::Id::from_u64(1)
        }

        fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
        fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
        fn enter(&self, _: &span::Id) {}
        fn exit(&self, _: &span::Id) {}
    }

    // While there is only one subscriber, `tracing` lets a thread that has none switch an event off.
    let _second = tracing::Dispatch::new(Collector(Arc::default()));
    let text = Arc::<Mutex<String>>::default();
    work.with_subscriber(Collector(Arc::clone(&text))).await.unwrap();
    text.lock().unwrap().clone()
}

pub(crate) async fn an_update_counts_only_if_it_changes_a_named_column(db: impl Site) {
    db.run("ALTER TABLE users ADD seen INT").await;
    let source = patient(&db).open().await.unwrap();
    let narrowed = Watch::table("users").key("n", "{id}").clear("all").only_columns(["name"]);
    source.install(&narrowed).await.unwrap();
    source.verify(&narrowed).await.unwrap();
    let cases = [
        ("UPDATE users SET seen = 1, org = 3", set([])),
        ("UPDATE users SET name = name, id = id", set([])),
        ("UPDATE users SET name = 'OLD' WHERE id = 1", set(["n key 1", "all clear "])),
        ("UPDATE users SET name = NULL WHERE id = 1", set(["n key 1", "all clear "])),
        ("UPDATE users SET id = 3 WHERE id = 1", set(["n key 1", "n key 3"])),
        ("INSERT INTO users (id) VALUES (4)", set(["n key 4", "all clear "])),
        ("DELETE FROM users WHERE id = 4", set(["n key 4", "all clear "])),
    ];
    for (write, expected) in cases {
        assert_eq!(logged(&db, write).await, expected, "{write}");
    }
    logged(&db, "UPDATE users SET name = 'once' WHERE id = 2").await;
    assert_eq!(db.count("cascache_log WHERE namespace = 'n'").await, 1);

    let error = source.install(&narrowed.clone().only_columns(["nmae"])).await.unwrap_err();
    assert!(error.message().contains("no column \"nmae\""), "{error}");
    // Another list is another rule, so a deploy that counts fewer columns does not undo this one.
    let keys_only = Watch::table("users").key("n", "{id}").clear("all").only_columns([""; 0]);
    source.install(&keys_only).await.unwrap();
    assert_eq!(logged(&db, "UPDATE users SET name = 'x' WHERE id = 2").await.len(), 2);
    source.uninstall(&narrowed).await.unwrap();
    assert_eq!(logged(&db, "UPDATE users SET name = 'y' WHERE id = 2").await, set([]));
}

pub(crate) async fn rules_are_listed_and_removed_without_their_watch(db: impl Site) {
    db.run("CREATE TABLE orgs (id INT)").await;
    let source = patient(&db).open().await.unwrap();
    source.install(&Watch::table("orgs").clear("it's \\ all")).await.unwrap();
    let users = Watch::table("users").tag("user", "org:{org}").only_columns(["name"]);
    source.install(&users).await.unwrap();
    db.run("DROP TABLE orgs").await;

    let rules = source.rules().await.unwrap();
    let facts: Vec<_> =
        rules.iter().map(|it| (it.table(), it.cache(), it.template(), it.fault())).collect();
    let gone = Some("the table was dropped or renamed");
    assert_eq!(
        facts,
        [("orgs", "it's \\ all", Some(""), gone), ("users", "user", Some("org:{org}"), None)]
    );
    let line =
        r#""users": the tag "org:{org}" of "user", for updates that change (name, org); healthy"#;
    assert!(rules[1].to_string().ends_with(line), "{}", rules[1]);

    for _ in 0..2 {
        source.remove_rule(&rules[0]).await.unwrap();
        assert_eq!(source.rules().await.unwrap(), rules[1..]);
    }
    source.remove_rule(&rules[1]).await.unwrap();
    assert_eq!(source.rules().await.unwrap(), []);
    assert_eq!(logged(&db, &rename("new")).await, set([]));
}

pub(crate) async fn rules_of_either_shape_outlive_a_test_cleaner<S: Site>(db: S) {
    db.run(S::FIRST_SHAPE).await;
    let process = Process::local(&db).await;
    let by_name = Watch::table("users").key("name", "{name}");
    process.source.install(&by_name).await.unwrap();
    let lines = async || {
        let rules = process.source.rules().await.unwrap();
        rules.iter().map(InstalledRule::to_string).collect::<Vec<_>>()
    };
    let before = lines().await;
    db.run("DELETE FROM cascache_watches").await;
    assert_eq!((before.len(), lines().await), (3, before));
    process.source.verify(&watch()).await.unwrap();

    db.run("ALTER TABLE users RENAME TO people").await;
    let names = Cache::<u8>::builder("name").source(&process.source).in_memory(9).unwrap();
    process.source.sync().await.unwrap_err();
    names.get_or_load("old", async || Ok::<_, fmt::Error>(1)).await.unwrap();
    assert_eq!(names.get("old").await.unwrap(), None);
    db.run("ALTER TABLE people RENAME TO users").await;
    // Earlier releases need the rows.
    process.source.install(&watch()).await.unwrap();
    process.source.install(&by_name).await.unwrap();
    assert_eq!(db.count("cascache_watches").await, 3);
}

pub(crate) async fn an_outdated_rule_stays_until_it_breaks_or_is_upgraded<S: Site>(db: S) {
    db.run(S::FIRST_SHAPE).await;
    let process = Process::local(&db).await;
    let source = &process.source;
    let shapes = async || {
        let rules = source.rules().await.unwrap();
        assert!(rules.iter().all(|rule| rule.fault().is_none()), "{rules:?}");
        rules.iter().map(InstalledRule::is_outdated).collect::<Vec<_>>()
    };
    source.verify(&watch()).await.unwrap();
    assert_eq!(shapes().await, [true, true]);
    process.fill("1").await;
    source.commit_strict(process.begin(&rename("new")).await).await.unwrap();
    assert_eq!(process.read("1").await, some("new"));

    source.upgrade(&Watch::table("users").key("user", "{id}")).await.unwrap();
    assert_eq!(shapes().await, [true, false]);
    logged(&db, &rename("newer")).await;
    assert_eq!(db.count("cascache_log").await, 2);

    db.run("ALTER TABLE users RENAME org TO former; ALTER TABLE users ADD org INT").await;
    source.verify(&watch()).await.unwrap_err();
    source.install(&watch()).await.unwrap();
    assert_eq!(shapes().await, [false, false]);

    // An old process has installed its own again.
    db.run(S::FIRST_SHAPE).await;
    source.verify(&watch()).await.unwrap();
    assert_eq!(shapes().await, [true, true, false, false]);
    source.uninstall(&watch()).await.unwrap();
    assert_eq!(shapes().await, [false; 0]);
    assert_eq!(logged(&db, &rename("unwatched")).await, set([]));
}

pub(crate) async fn a_subquery_is_warned_of(db: impl Site) {
    db.run("CREATE TABLE orgs (id INT, plan TEXT); INSERT INTO orgs VALUES (7, 'pro')").await;
    let source = patient(&db).open().await.unwrap();
    let plan = "(SELECT plan FROM orgs WHERE orgs.id = {org})";
    let joined = Watch::table("users").expression("plan", plan).key("n", "{plan}");
    assert!(warnings(source.install(&joined)).await.contains("Reads::rows"));
    assert!(warnings(source.verify(&joined)).await.contains("Reads::rows"));
    assert_eq!(logged(&db, &rename("new")).await, set(["n key pro"]));
    assert_eq!(warnings(source.install(&watch())).await, "");
}

/// `emails` has a column `address` whose collation ignores case.
pub(crate) async fn a_collation_that_ignores_case_is_warned_of_or_refused(db: &impl Site) {
    let source = patient(db).open().await.unwrap();
    let emails = Watch::table("emails").key("n", "to:{address}");
    let error = source.install(&emails.clone().exact()).await.unwrap_err();
    assert!(error.message().contains("collation of the column \"address\""), "{error}");
    assert!(warnings(source.install(&emails.only_columns([""; 0]))).await.contains("collation"));
    let write = "INSERT INTO emails VALUES ('ada'); DELETE FROM cascache_log; \
                 UPDATE emails SET address = 'Ada'";
    assert_eq!(logged(db, write).await, set(["n key to:ada", "n key to:Ada"]));
    source.install(&watch().exact()).await.unwrap();
}
