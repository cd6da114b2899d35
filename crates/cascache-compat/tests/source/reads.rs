//! The release writes, and a cache that is built in the test reads. Unlike the service program, it
//! may use any of today's features.

use std::{future::ready, io, time::Duration};

use cascache::{
    Cache,
    sql::{
        Dialect, SqlSource,
        sqlx::{Pool, Postgres, Sqlite},
    },
};
use cascache_compat::{Service, service::Write, until};
use tokio::runtime::Runtime;

use crate::{Deployment, released};

/// A source that does not poll again during the test.
async fn open<DB: Dialect>(on: &Deployment) -> SqlSource<DB> {
    let builder = SqlSource::builder(Pool::connect(on.database.url()).await.unwrap());
    let builder = builder.poll_interval(Duration::from_hours(1)).timeout(Duration::from_secs(30));
    builder.open().await.unwrap()
}

/// Checks that the very first read of the cache `user` after each write is current, and that hits
/// resume. The release's `commit` and a plain statement take turns. `before_read` precedes each read.
fn every_write_is_seen(
    on: &Deployment,
    runtime: &Runtime,
    users: &Cache<String>,
    before_read: impl AsyncFn(),
) {
    let read = |key: &str, row: &str| {
        runtime.block_on(async {
            before_read().await;
            users.get_or_load(key, || ready(io::Result::Ok(row.to_owned()))).await.unwrap()
        })
    };
    let await_hit = |key: &str, row: &str| {
        until("the cache hits", || {
            let hits = users.stats().hits;
            assert_eq!(read(key, row), row);
            users.stats().hits > hits
        });
    };
    let mut writer = Service::follow(&released(), &on.local());
    await_hit("1", "free");
    await_hit("5", "free");
    for number in 0..20 {
        let plan = format!("plan {number}");
        let sql = format!("UPDATE users SET plan = '{plan}' WHERE id = 1");
        match number % 2 {
            0 => writer.commit(&Write::Sql(sql)),
            _ => _ = on.database.query(&sql),
        }
        assert_eq!(read("1", &plan), plan, "the read is stale");
        await_hit("1", &plan);
    }
    assert_eq!(read("5", "loaded again"), "free", "the cache was cleared");
}

fn after_sync<DB: Dialect>(on: &Deployment) {
    let runtime = Runtime::new().unwrap();
    let _inside = runtime.enter();
    let source = runtime.block_on(open::<DB>(on));
    let users = Cache::builder("user").source(&source).in_memory(100).unwrap();
    // So that no pass of the follower runs beside the first `sync`.
    until("the first pass has ended", || {
        let load = users.get_or_load("ready", || ready(io::Result::Ok(String::new())));
        runtime.block_on(load).unwrap();
        users.stats().hits > 0
    });
    every_write_is_seen(on, &runtime, &users, async || source.sync().await.unwrap());
}

fn strictly<DB: Dialect>(on: &Deployment) {
    let runtime = Runtime::new().unwrap();
    let _inside = runtime.enter();
    let source = runtime.block_on(open::<DB>(on)).strict();
    let users = Cache::builder("user").source(&source).in_memory(100).unwrap();
    every_write_is_seen(on, &runtime, &users, async || ());
}

#[test]
fn a_strict_read_is_current_on_a_migrated_postgres() {
    strictly::<Postgres>(&Deployment::migrated_postgres());
}

#[test]
fn a_strict_read_is_current_on_an_upgraded_postgres() {
    strictly::<Postgres>(&Deployment::upgraded_postgres());
}

#[test]
fn a_strict_read_is_current_on_an_upgraded_sqlite() {
    strictly::<Sqlite>(&Deployment::upgraded_sqlite());
}

#[test]
fn a_read_after_sync_is_current_on_a_migrated_postgres() {
    after_sync::<Postgres>(&Deployment::migrated_postgres());
}

#[test]
fn a_read_after_sync_is_current_on_an_upgraded_postgres() {
    after_sync::<Postgres>(&Deployment::upgraded_postgres());
}

#[test]
fn a_read_after_sync_is_current_on_an_upgraded_sqlite() {
    after_sync::<Sqlite>(&Deployment::upgraded_sqlite());
}
