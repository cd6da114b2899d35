//! Stories that are told of both databases.

use std::time::{Duration, Instant};

use cascache_core::{ErrorKind, Fence, Item, Provider, VersionStore};
use cascache_sql::sqlx::Connection;
use tokio::task::JoinSet;

use crate::fixture::{Fixture, HOUR, MINUTE};

const EXPIRE_FENCES: &str = "UPDATE cascache_fences SET expires_at = 1";
const REVIVE_FENCES: &str = "UPDATE cascache_fences SET expires_at = 99999999999999";

pub(crate) async fn many_processes_can_set_up_at_once(db: impl Fixture) {
    let opens: JoinSet<_> = (0..8).map(|_| db.builder().open()).collect();
    let mut fences = Vec::new();
    for backend in opens.join_all().await {
        let reserved = backend.unwrap().version_store().reserve(&["a"], HOUR).await.unwrap();
        fences.push(reserved[0].fence);
    }
    assert_eq!(fences, [fences[0]; 8]);
}

pub(crate) async fn the_layout_is_the_released_one<F: Fixture>(db: F) {
    let backend = db.builder().table_prefix("app_2").open().await.unwrap();
    let (key, data) = (F::literal(blake3::hash(b"a").as_bytes()), F::literal(&[7; 16]));
    let row = format!("VALUES ({key}, 99999999999999, {data})");
    db.run(&format!("INSERT INTO app_2_values {row}; INSERT INTO app_2_fences {row}")).await;
    assert_eq!(backend.provider().get("a").await.unwrap().unwrap(), [7; 16][..]);
    let fences = backend.version_store().read(&["a"]).await.unwrap();
    assert_eq!(fences, [Some(Fence::from_bytes([7; 16]))]);
}

pub(crate) async fn bad_options_are_refused(db: impl Fixture) {
    let too_long = "a".repeat(49);
    let prefixes = ["", "Cache", "1st", "a.b", "a b", "a\"; --", "é", "pg_a", "sqlite", &too_long];
    let builders = prefixes.into_iter().map(|prefix| db.builder().table_prefix(prefix));
    let zeros = [db.builder().timeout(Duration::ZERO), db.builder().sweep_interval(Duration::ZERO)];
    for builder in builders.chain(zeros) {
        assert_eq!(builder.open().await.unwrap_err().kind(), ErrorKind::Config);
    }
    let extremes = db.builder().timeout(Duration::MAX).sweep_interval(Duration::MAX);
    extremes.table_prefix(&too_long[1..]).open().await.unwrap();
}

pub(crate) async fn a_foreign_table_of_the_same_name_is_refused(db: impl Fixture) {
    db.run("CREATE TABLE cascache_values (id INTEGER, expires_at BIGINT)").await;
    let error = db.builder().open().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(error.to_string().contains("table_prefix"), "{error}");
}

pub(crate) async fn overlapping_batches_never_deadlock(db: impl Fixture) {
    let mut tasks = JoinSet::new();
    for task in 0..4 {
        let backend = db.open().await;
        tasks.spawn(async move {
            let (values, fences) = (backend.provider(), backend.version_store());
            // Each task has the same keys in an order of its own.
            let keys: Vec<_> =
                (0..101).map(|at| (at * (task * 33 + 1) % 101).to_string()).collect();
            let keys: Vec<_> = keys.iter().map(String::as_str).collect();
            let items: Vec<_> = keys.iter().map(|key| Item::new(key, "1".into(), HOUR)).collect();
            for _ in 0..15 {
                fences.reserve(&keys, MINUTE).await.unwrap();
                values.set_many(&items).await.unwrap();
                fences.extend(&keys, HOUR).await.unwrap();
                VersionStore::delete(&fences, &keys).await.unwrap();
                values.delete_many(&keys).await.unwrap();
            }
        });
    }
    tasks.join_all().await;
    assert_eq!(db.count("cascache_fences").await + db.count("cascache_values").await, 0);
}

pub(crate) async fn the_last_of_a_repeated_key_wins(db: impl Fixture) {
    let values = db.open().await.provider();
    let items = ["1", "2"].map(|value| Item::new("a", value.into(), HOUR));
    assert_eq!(values.set_many(&items).await.unwrap(), [true, true]);
    assert_eq!(values.get_many(&["a", "a"]).await.unwrap(), [Some("2".into()), Some("2".into())]);
}

pub(crate) async fn a_sweep_removes_only_what_has_expired(db: impl Fixture) {
    let backend = db.open().await;
    let keys: Vec<_> = (0..1200).map(|number| number.to_string()).collect();
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    backend.version_store().reserve(&keys, HOUR).await.unwrap();
    backend.provider().set(Item::new("old", "1".into(), HOUR)).await.unwrap();
    db.run(&format!("{EXPIRE_FENCES}; UPDATE cascache_values SET expires_at = 1")).await;
    backend.version_store().reserve(&["new"], HOUR).await.unwrap();
    backend.provider().set(Item::new("new", "1".into(), HOUR)).await.unwrap();

    assert_eq!(backend.sweep().await.unwrap(), 1201);
    assert_eq!((db.count("cascache_fences").await, db.count("cascache_values").await), (1, 1));
}

pub(crate) async fn expired_rows_go_without_being_asked(db: impl Fixture) {
    let backend = db.builder().sweep_interval(Duration::from_millis(20)).open().await.unwrap();
    let fences = backend.version_store();
    drop(backend);
    fences.reserve(&["tag"], Duration::from_millis(100)).await.unwrap();
    let start = Instant::now();
    while db.count("cascache_fences").await > 0 {
        assert!(start.elapsed() < MINUTE, "the row was never swept");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

pub(crate) async fn a_clock_that_is_set_back_revives_no_fence(db: impl Fixture) {
    let fences = db.open().await.version_store();
    fences.reserve(&["a"], HOUR).await.unwrap();
    db.run(EXPIRE_FENCES).await;
    assert_eq!(fences.read(&["a"]).await.unwrap(), [None]);
    db.run(REVIVE_FENCES).await;
    assert_eq!(fences.read(&["a"]).await.unwrap(), [None]);
}

pub(crate) async fn a_delete_also_removes_an_expired_fence(db: impl Fixture) {
    let fences = db.open().await.version_store();
    fences.reserve(&["a"], HOUR).await.unwrap();
    db.run(EXPIRE_FENCES).await;
    fences.delete(&["a"]).await.unwrap();
    assert_eq!(db.count("cascache_fences").await, 0);
}

pub(crate) async fn data_that_is_no_fence_is_replaced<F: Fixture>(db: F) {
    let fences = db.open().await.version_store();
    fences.reserve(&["a"], HOUR).await.unwrap();
    db.run(&format!("UPDATE cascache_fences SET data = {}", F::literal(b"junk"))).await;
    assert_eq!(fences.read(&["a"]).await.unwrap(), [None]);
    let reserved = fences.reserve(&["a"], HOUR).await.unwrap()[0];
    assert!(reserved.created);
    assert_eq!(fences.read(&["a"]).await.unwrap(), [Some(reserved.fence)]);
}

pub(crate) async fn a_blocked_delete_fails_at_its_deadline_and_the_next_succeeds<F: Fixture>(
    db: F,
) {
    db.open().await.version_store().reserve(&["a"], HOUR).await.unwrap();
    let hasty = db.builder().timeout(Duration::from_secs(4)).sweep_interval(None);
    let fences = hasty.open().await.unwrap().version_store();
    let blocker = db.run(F::BLOCK_WRITERS).await;
    let error = fences.delete(&["a"]).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Store);
    assert!(error.to_string().contains("did not answer within 4s"), "{error}");
    blocker.close().await.unwrap();
    fences.delete(&["a"]).await.unwrap();
    assert_eq!(fences.read(&["a"]).await.unwrap(), [None]);
}
