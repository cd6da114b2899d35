//! Standbys, failovers and switchovers.

use std::time::Duration;

use cascache_core::VersionStore;
use cascache_servers::{PgBouncer, Postgres, PostgresPair, Replication};
use cascache_sql::{
    SqlBackend, SqlVersionStore,
    sqlx::{
        self,
        postgres::{PgConnectOptions, PgPoolOptions},
    },
};
use cascache_testkit::Checker;

use super::{pool, replica, until_more_hits_and_writes};
use crate::fixture::{HOUR, MINUTE};

const COMMITS_THAT_WAIT: &str =
    "(SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep')";

fn options(server: &Postgres) -> PgConnectOptions {
    server.url().parse().unwrap()
}

async fn fences(options: PgConnectOptions, timeout: Duration) -> SqlVersionStore<sqlx::Postgres> {
    let backend = SqlBackend::builder(pool(options)).timeout(timeout).sweep_interval(None);
    backend.open().await.unwrap().version_store()
}

#[tokio::test]
async fn a_server_that_has_become_a_standby_gives_no_hit_and_no_fence() {
    let mut pair = PostgresPair::start(Replication::Asynchronous);
    let left_behind = replica(pool(options(&pair.primary))).await;
    let old_fences = fences(options(&pair.primary), MINUTE).await;
    left_behind.put("42", "old".into()).await.unwrap();
    old_fences.reserve(&["a"], HOUR).await.unwrap();
    pair.switch_over();
    pair.cut_off();
    replica(pool(options(&pair.primary))).await.invalidate("42").await.unwrap();

    assert_eq!(left_behind.get("42").await.unwrap_or(None), None);
    let errors = [
        old_fences.read(&["a"]).await.unwrap_err(),
        old_fences.reserve(&["a"], HOUR).await.unwrap_err(),
        old_fences.delete(&["a"]).await.unwrap_err(),
    ];
    for error in errors {
        assert!(error.to_string().contains("use the primary"), "{error}");
    }
}

#[tokio::test]
async fn a_pool_lets_go_of_a_standby_once_its_address_leads_to_the_primary() {
    let pair = PostgresPair::start(Replication::Asynchronous);
    let fence = fences(options(&pair.primary), MINUTE).await.reserve(&["a"], HOUR).await.unwrap();
    let only_one = PgPoolOptions::new().max_connections(1).acquire_timeout(MINUTE);
    let pool = only_one.connect_with(options(&pair.standby)).await.unwrap();
    pool.set_connect_options(options(&pair.primary));

    let open = || SqlBackend::builder(pool.clone()).timeout(MINUTE).open();
    open().await.unwrap_err();
    let read = open().await.unwrap().version_store().read(&["a"]).await.unwrap();
    assert_eq!(read, [Some(fence[0].fence)]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_delete_waits_for_the_standby_whatever_the_session_says() {
    let pair = PostgresPair::start(Replication::Synchronous);
    let settings = [
        ("synchronous_commit", "off"),
        ("synchronous_commit", "local"),
        ("statement_timeout", "2s"),
    ];
    let keys = settings.map(|(_, value)| value);
    fences(options(&pair.primary), MINUTE).await.reserve(&keys, HOUR).await.unwrap();
    pair.cut_off();

    let delete = async |setting @ (_, key): (&str, &str)| {
        let fences = fences(options(&pair.primary).options([setting]), Duration::from_secs(4));
        let error = fences.await.delete(&[key]).await.expect_err(key);
        assert!(error.to_string().contains("did not answer"), "{error}");
    };
    tokio::join!(delete(settings[0]), delete(settings[1]), delete(settings[2]));
    pair.primary.wait_until(&format!("{COMMITS_THAT_WAIT} = 3"));
    assert_eq!(pair.fail_over().query("SELECT count(*) FROM cascache_fences"), "3");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_retry_that_finds_no_row_still_waits_for_the_standby() {
    let mut pair = PostgresPair::start(Replication::Synchronous);
    let store = fences(options(&pair.primary), MINUTE).await;
    store.reserve(&["a"], HOUR).await.unwrap();
    let delete = || {
        let store = store.clone();
        tokio::spawn(async move { store.delete(&["a"]).await })
    };
    pair.cut_off();
    let first = delete();
    pair.primary.wait_until(&format!("{COMMITS_THAT_WAIT} = 1"));
    pair.primary.restart();
    first.await.unwrap().unwrap_err();
    assert_eq!(store.read(&["a"]).await.unwrap(), [None], "it was committed locally");

    let retry = delete();
    let waits = || pair.primary.query(&format!("SELECT {COMMITS_THAT_WAIT}")) == "1";
    crate::caches::until("the retry waits or ends", async || retry.is_finished() || waits()).await;
    assert!(!retry.is_finished(), "the retry did not wait: {:?}", retry.await);
    pair.reconnect();
    retry.await.unwrap().unwrap();
    assert_eq!(pair.fail_over().query("SELECT count(*) FROM cascache_fences"), "0");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_switchover_under_load_makes_nothing_stale() {
    let mut pair = PostgresPair::start(Replication::Synchronous);
    pair.primary.set("synchronous_commit", "local");
    let mut pooler = PgBouncer::start(&pair.primary);
    let (direct, left_behind) = (pool(options(&pair.primary)), pool(options(&pair.primary)));
    let pooled = pool(pooler.url().parse().unwrap());
    let replicas =
        [replica(direct.clone()).await, replica(pooled).await, replica(left_behind).await];
    // Once it is the standby, it confirms commits at once and shows them late.
    pair.primary.set("recovery_min_apply_delay", "1h");

    let run = Checker::new(4).start_caches(&replicas);
    until_more_hits_and_writes(&run).await;
    pair.switch_over();
    direct.set_connect_options(options(&pair.primary));
    pooler.point_at(&pair.primary);
    for moved in &replicas[..2] {
        let hits = moved.stats().hits;
        crate::caches::until("it hits again", async || moved.stats().hits > hits + 50).await;
    }
    until_more_hits_and_writes(&run).await;
    let report = run.stop().await;
    println!("{report}");
    report.assert_clean();
}
