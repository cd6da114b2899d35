//! Logical replication of a watched table, by the recipes in the manual.

use std::time::Duration;

use cascache::Cache;
use cascache_servers::Postgres;
use cascache_sql::{SqlSource, SqlSourceBuilder, sqlx};

use super::super::{Schema, pool};
use crate::{
    fixture::MINUTE,
    source::{
        USERS,
        process::{Process, local_store, rename, some, watch},
        rules::{manual, warnings},
    },
};

/// A publisher with `users`, and an empty subscriber.
fn publisher_and_subscriber() -> [Postgres; 2] {
    let mut publisher = Postgres::start();
    publisher.query("ALTER SYSTEM SET wal_level = logical");
    publisher.restart();
    publisher.query(USERS);
    [publisher, Postgres::start()]
}

fn subscribe(subscriber: &Postgres, publisher: &Postgres) {
    let url = publisher.url();
    subscriber
        .query(&format!("CREATE SUBSCRIPTION copy CONNECTION '{url}' PUBLICATION everything"));
    subscriber.wait_until("bool_and(srsubstate = 'r') FROM pg_subscription_rel");
}

/// Writes, prunes the log, and waits for the subscriber to have it all.
async fn replicate(
    publisher: &Postgres,
    subscriber: &Postgres,
    source: &SqlSource<sqlx::Postgres>,
) {
    for round in 0..3 {
        publisher.query(&rename(&format!("v{round}")));
        source.prune().await.unwrap();
    }
    publisher.query(&rename("last"));
    subscriber.wait_until("name = 'last' FROM users WHERE id = 1");
    assert!(!subscriber.log().contains("ERROR"), "{}", subscriber.log());
}

fn builder(server: &Postgres) -> SqlSourceBuilder<sqlx::Postgres> {
    let builder = SqlSource::builder(pool(server.url().parse().unwrap()));
    builder.timeout(MINUTE).max_wait(MINUTE)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_publication_can_leave_the_log_out_and_its_subscriber_have_its_own() {
    let [publisher, subscriber] = publisher_and_subscriber();
    let is_14 = publisher.query("SHOW server_version_num").starts_with("14");
    let publish = manual("On the publisher");
    publisher.query(&if is_14 {
        publish.replace("TABLES IN SCHEMA public", "TABLE users")
    } else {
        publish
    });
    let source = builder(&publisher).schema("cascache").retention(Duration::from_millis(1));
    let source = source.open().await.unwrap();
    assert_eq!(warnings(source.install(&watch())).await, "");
    subscriber
        .restore("postgres", &publisher.dump("postgres", &["--schema-only", "--no-publications"]));
    subscribe(&subscriber, &publisher);

    let theirs = builder(&subscriber).schema("cascache").open().await.unwrap();
    theirs.verify(&watch()).await.unwrap();
    let pool = pool(subscriber.url().parse().unwrap());
    let replica =
        Process::<Schema>::assemble(pool, theirs.strict(), Cache::builder("user"), local_store());
    replica.fill("1").await;
    replicate(&publisher, &subscriber, &source).await;
    assert_eq!(replica.read("1").await, some("last"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_publication_for_all_tables_is_warned_of_and_can_be_prepared_for() {
    for is_cloned in [false, true] {
        let [publisher, subscriber] = publisher_and_subscriber();
        publisher.query("CREATE PUBLICATION everything FOR ALL TABLES");
        if !is_cloned {
            subscriber.query("CREATE TABLE users (id BIGINT PRIMARY KEY, org INT, name TEXT)");
            subscribe(&subscriber, &publisher);
            subscriber.query(&builder(&publisher).migration(&[]).await.unwrap());
        }
        let source = builder(&publisher).retention(Duration::from_millis(1)).open().await.unwrap();
        assert!(warnings(source.install(&watch())).await.contains("publication"));
        if is_cloned {
            subscriber.restore(
                "postgres",
                &publisher.dump("postgres", &["--schema-only", "--no-publications"]),
            );
            subscriber.query(&manual("On the subscriber"));
            subscribe(&subscriber, &publisher);
        } else {
            subscriber.query("ALTER SUBSCRIPTION copy REFRESH PUBLICATION");
        }
        replicate(&publisher, &subscriber, &source).await;
    }
}
