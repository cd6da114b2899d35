//! Writes that do not go through the source.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cascache::{
    BoxError, Cache, Error, Loader,
    event::{EventKind, Gap},
};
use cascache_sql::{SqlSource, sqlx::pool::PoolOptions};
use cascache_testkit::{ManualClock, Op, When};
use tokio::sync::mpsc::unbounded_channel;

use super::{
    Site,
    gate::BRIEF,
    process::{Process, local_store, patient, rename, some, watch},
};
use crate::{
    caches::until,
    fixture::{HOUR, MINUTE},
    runtimes::on_a_new_runtime,
};

pub(crate) async fn any_write_arrives_in_the_background(db: impl Site) {
    let polling = || SqlSource::builder(db.pool()).timeout(MINUTE);
    let processes = [
        Process::start(&db, polling(), local_store()).await,
        Process::start(&db, polling(), db.open().await.store()).await,
        Process::start(&db, polling(), db.open().await.store()).await,
    ];
    let steps = [
        (rename("new"), "1", some("new")),
        ("INSERT INTO users VALUES (3, 7, 'added')".to_owned(), "3", some("added")),
        ("UPDATE users SET id = 4 WHERE id = 3".to_owned(), "3", None),
        ("UPDATE users SET id = 3 WHERE id = 4".to_owned(), "3", some("added")),
        ("DELETE FROM users WHERE id = 1".to_owned(), "1", None),
    ];
    for (write, id, expected) in steps {
        for process in &processes {
            assert_ne!(process.read(id).await, expected);
        }
        db.run(&write).await;
        for process in &processes {
            until(&write, async || process.read(id).await == expected).await;
        }
    }
}

pub(crate) async fn a_failed_invalidation_moves_no_cursor(db: impl Site) {
    let (failing, healthy) = (Process::shared(&db).await, Process::shared(&db).await);
    healthy.fill("1").await;
    db.run(&rename("new")).await;
    failing.faults.fail(Op::Invalidate, When::Before, 1.0);
    failing.source.sync().await.unwrap_err();
    let backlog = |kind: &EventKind| match kind {
        EventKind::FollowFailed { backlog, .. } => Some(*backlog),
        _ => None,
    };
    assert_eq!(failing.events.pick(backlog), [2]);
    assert_eq!(healthy.cached("1").await, some("old"));
    healthy.source.sync().await.unwrap();
    assert_eq!(healthy.read("1").await, some("new"));

    // What one process has applied, the rest of its group does not apply again.
    let third = Process::shared(&db).await;
    assert_eq!(third.faults.calls(Op::Invalidate) + third.faults.calls(Op::Clear), 0);
    assert_eq!(third.cached("1").await, some("new"));
}

pub(crate) async fn a_hung_invalidation_holds_up_no_other_cache<S: Site>(db: S) {
    let polling = SqlSource::builder(db.pool()).timeout(HOUR);
    let hung = Process::start(&db, polling, local_store()).await;
    let (source, builder) = (hung.source.clone(), Cache::builder("user"));
    let healthy = Process::<S>::assemble(db.pool(), source, builder, local_store());
    let mut hang = hung.faults.pause(Op::Invalidate, When::Before);
    for name in ["new", "newer"] {
        healthy.fill("1").await;
        db.run(&rename(name)).await;
        until(name, async || healthy.read("1").await == some(name)).await;
    }
    hang.reached().await;
}

/// Its `on_clear` takes this many milliseconds.
struct Slow(AtomicU64);

impl Loader<String> for Slow {
    async fn load(&self, _: &str) -> Result<Option<String>, BoxError> {
        Ok(None)
    }

    async fn on_clear(&self) -> Result<(), BoxError> {
        tokio::time::sleep(Duration::from_millis(self.0.load(Relaxed))).await;
        Ok(())
    }
}

pub(crate) async fn a_slow_invalidation_is_cut_short_but_gets_through<S: Site>(db: S) {
    patient(&db).open().await.unwrap();
    let open = || SqlSource::builder(db.pool()).timeout(Duration::from_secs(1)).open();
    let mut opened = None;
    until("it opens", async || {
        opened = open().await.ok();
        opened.is_some()
    })
    .await;
    let (source, builder) = (opened.unwrap(), Cache::builder("user"));
    let process = Process::<S>::assemble(db.pool(), source, builder, local_store());
    let slow = Arc::new(Slow(AtomicU64::new(u64::MAX)));
    let _loading = process.users.with_loader(Arc::clone(&slow));
    let overrun = |kind: &EventKind| match kind {
        EventKind::FollowFailed { error, .. } => error.message().contains("longer").then_some(()),
        _ => None,
    };
    until("it gives up", async || !process.events.pick(overrun).is_empty()).await;
    slow.0.store(1500, Relaxed);
    until("it has cleared", async || process.events.count("source_reset") > 0).await;
}

pub(crate) async fn a_new_process_catches_up_before_its_first_hit<S: Site>(db: S) {
    let first = Process::shared(&db).await;
    first.fill("1").await;
    first.fill("2").await;
    drop(first);
    db.run(&format!("{}; UPDATE cascache_cursors SET led_until = 0", rename("new"))).await;

    let source = patient(&db).max_wait(BRIEF).open().await.unwrap();
    let faults = cascache_testkit::Faults::new(1);
    let mut pause = faults.pause(Op::Invalidate, When::Before);
    let store = faults.wrap(db.open().await.store());
    let second = Process::<S>::assemble(db.pool(), source, Cache::builder("user"), store);
    pause.reached().await;
    assert_eq!((second.cached("2").await, second.read("1").await), (None, some("new")));
    pause.release();
    second.first_pass().await;
    assert_eq!((second.cached("2").await, second.cached("1").await), (some("other"), None));
}

pub(crate) async fn hits_stop_past_max_lag_and_so_do_derived_ones<S: Site>(db: S) {
    let (clock, lag) = (ManualClock::new(), 2 * HOUR);
    let source = patient(&db).max_lag(lag).open().await.unwrap();
    source.install(&watch()).await.unwrap();
    let builder = |name| Cache::builder(name).clock(clock.clone()).ttl(10 * lag);
    let users: Cache<String> = builder("user").source(&source).in_memory(10).unwrap();
    let pages: Cache<String> = builder("page").derives_from(&users).in_memory(10).unwrap();
    let user = || users.get_or_load("1", || async { Ok::<_, Error>("Ada".to_owned()) });
    let cached = async || (users.get("1").await.unwrap(), pages.get("home").await.unwrap());
    pages.get_or_load("home", user).await.unwrap();

    clock.advance(lag - MINUTE);
    assert_eq!(cached().await, (some("Ada"), some("Ada")));
    clock.advance(MINUTE);
    assert_eq!(cached().await, (None, None));
    source.sync().await.unwrap();
    assert_eq!(cached().await.0, some("Ada"));
}

pub(crate) async fn each_group_follows_for_its_own_store(db: impl Site) {
    let other_store = db.builder().table_prefix("west").open().await.unwrap().store();
    let processes = [
        Process::shared(&db).await,
        Process::start(&db, patient(&db).group("it's west"), other_store).await,
        Process::local(&db).await,
    ];
    for process in &processes {
        process.fill("1").await;
    }
    db.run(&rename("new")).await;
    for process in &processes {
        process.source.sync().await.unwrap();
        assert_eq!(process.read("1").await, some("new"));
    }
}

pub(crate) async fn a_cursor_behind_the_pruning_clears(db: impl Site) {
    let (behind, current) = (Process::local(&db).await, Process::local(&db).await);
    behind.fill("1").await;
    current.fill("2").await;
    db.run(&rename("new")).await;
    for _ in 0..3 {
        assert_eq!(current.source.prune().await.unwrap(), 0, "the rows are young");
    }

    until("the log is empty", async || {
        current.source.sync().await.unwrap();
        db.run("UPDATE cascache_pruning SET marked_at = 0").await;
        current.source.prune().await.unwrap();
        db.count("cascache_log").await == 0
    })
    .await;
    behind.source.sync().await.unwrap();
    assert_eq!(
        (behind.read("1").await, behind.events.last_gap()),
        (some("new"), Some(Gap::Pruned))
    );

    // An empty log does not start again.
    current.fill("1").await;
    db.run(&rename("newer")).await;
    current.source.sync().await.unwrap();
    assert_eq!(
        (current.read("1").await, current.cached("2").await),
        (some("newer"), some("other"))
    );

    let source = patient(&db).retention(Duration::from_millis(40)).open().await.unwrap();
    until("it prunes by itself", async || db.count("cascache_log").await == 0).await;
    drop(source);
}

pub(crate) async fn a_large_statement_is_followed_in_pages<S: Site>(db: S) {
    let process = Process::local(&db).await;
    process.fill("2").await;
    for id in ["1000", "2499", "3999"] {
        assert_eq!(process.read(id).await, None);
    }
    db.run(&S::many_users(3999)).await;
    process.source.sync().await.unwrap();
    for id in ["1000", "2499", "3999"] {
        assert_eq!(process.read(id).await, some("many"));
    }
    assert_eq!(process.cached("2").await, some("other"));

    let sizes = process.events.pick(|kind| match kind {
        EventKind::Invalidated { keys, .. } => Some(*keys),
        _ => None,
    });
    // Each page names its one tag once.
    assert_eq!((sizes.iter().max(), sizes.iter().sum::<usize>()), (Some(&500), 3000 + 6));
    let backlog = process.events.pick(|kind| match kind {
        EventKind::Followed { backlog, .. } => Some(*backlog),
        _ => None,
    });
    assert_eq!(backlog.last(), Some(&6000));
}

pub(crate) async fn a_key_that_the_cache_refuses_clears_it(db: impl Site) {
    let process = Process::local(&db).await;
    process
        .source
        .install(&cascache_sql::Watch::table("users").key("user", "{name}"))
        .await
        .unwrap();
    process.source.sync().await.unwrap();
    for name in [String::new(), "n".repeat(40_000)] {
        process.fill("2").await;
        let committed = process.source.commit(process.begin(&rename(&name)).await).await;
        assert!(committed.unwrap().is_strict());
        assert_eq!(process.cached("2").await, None);
        process.fill("2").await;
        process.source.sync().await.unwrap();
        assert_eq!(process.cached("2").await, None);
        db.run(&rename("plain")).await;
        process.source.sync().await.unwrap();
    }
}

pub(crate) fn follows_in_turn<S: Site>() {
    let (mut process, db) = on_a_new_runtime(async {
        let db = S::create().await;
        let source = SqlSource::builder(db.pool()).timeout(MINUTE);
        (Process::start(&db, source, local_store()).await, db)
    });
    for name in ["Ada", "Grace"] {
        on_a_new_runtime(async {
            // The loader's own query would fail on a connection of the last runtime.
            process.pool = db.pool();
            db.run(&rename(name)).await;
            assert_ne!(process.cached("1").await, some("meanwhile"), "nothing was following");
            until("it has caught up", async || process.read("1").await == some(name)).await;
            process.fill("1").await;
            db.run(&rename("meanwhile")).await;
            until("it follows", async || process.read("1").await == some("meanwhile")).await;
            process.fill("1").await;
        });
    }
}

/// The follower's own first pass gets its connection late, after a `sync` and a write.
pub(crate) async fn a_slow_first_pass_loses_no_change<S: Site>(db: S) {
    patient(&db).open().await.unwrap().install(&watch()).await.unwrap();
    let (stalls, (has_stalled, mut once_stalled)) =
        (Arc::new(AtomicBool::new(false)), unbounded_channel());
    let stalls_next = Arc::clone(&stalls);
    let options = PoolOptions::new().acquire_timeout(MINUTE).before_acquire(move |_, _| {
        let stalled = stalls_next.swap(false, Relaxed).then(|| has_stalled.send(()));
        Box::pin(async move {
            if stalled.is_some() {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            Ok(true)
        })
    });
    let pool = options.connect_lazy_with((*db.pool().connect_options()).clone());
    let source = SqlSource::builder(pool.clone()).timeout(MINUTE).max_wait(MINUTE);
    let source = source.poll_interval(HOUR).open().await.unwrap();
    until("its connections are idle", async || pool.num_idle() == pool.size() as usize).await;
    stalls.store(true, Relaxed);
    let process = Process::<S>::assemble(db.pool(), source, Cache::builder("user"), local_store());
    once_stalled.recv().await;

    process.source.sync().await.unwrap();
    process.fill("1").await;
    db.run(&rename("new")).await;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    process.source.sync().await.unwrap();
    assert_eq!(process.read("1").await, some("new"));
}
