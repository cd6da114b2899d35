//! Stacks, of which a watch names only the top.

use std::{collections::HashMap, convert::Infallible, sync::Arc};

use cascache::{BoxError, Cache, CacheBuilder, Loader, LoadingCache, codec::Json};
use cascache_sql::{Committed, StrictError, sqlx::Pool};
use cascache_testkit::{Faults, ManualClock, Op, When};
use tokio::sync::Mutex;

use super::{
    Site,
    gate::{BRIEF, Stopped},
    process::{Process, local_store, patient, rename, some, watch},
};
use crate::{caches::until, fixture::HOUR};

struct Rows<S: Site>(Pool<S::Db>);

impl<S: Site> Loader<String> for Rows<S> {
    async fn load(&self, id: &str) -> Result<Option<String>, BoxError> {
        Ok(S::column(&self.0, &format!("SELECT name FROM users WHERE id = {id}")).await.pop())
    }
}

/// A loader with a store of its own.
pub(crate) struct Keeper<S: Site>(Rows<S>, Mutex<HashMap<String, Option<String>>>);

impl<S: Site> Loader<String> for Keeper<S> {
    async fn load(&self, id: &str) -> Result<Option<String>, BoxError> {
        let (mut kept, row) = (self.1.lock().await, self.0.load(id).await?);
        Ok(kept.entry(id.to_owned()).or_insert(row).clone())
    }

    async fn on_invalidate(&self, _: &[String]) -> Result<(), BoxError> {
        self.1.lock().await.clear();
        Ok(())
    }
}

fn lower<S: Site>(process: &Process<S>) -> CacheBuilder<String> {
    Cache::builder("row").source(&process.source)
}

pub(crate) fn over_rows<S: Site>(
    process: &Process<S>,
    cache: Cache<String>,
) -> LoadingCache<String> {
    cache.with_loader(Arc::new(Rows::<S>(process.pool.clone())))
}

pub(crate) fn keeper<S: Site>(process: &Process<S>) -> Arc<Keeper<S>> {
    Arc::new(Keeper(Rows(process.pool.clone()), Mutex::default()))
}

pub(crate) async fn no_lower_layer_is_filled_before_the_commit(db: impl Site) {
    let process = Process::start(&db, patient(&db).max_wait(BRIEF), local_store()).await;
    let rows = over_rows(&process, lower(&process).in_memory(10).unwrap());
    let stack = process.users.with_loader(rows.clone());
    until("the follower has cleared the stack", async || process.events.last_gap().is_some()).await;
    process.source.sync().await.unwrap();
    let clear = "DELETE FROM cascache_log; \
                 INSERT INTO cascache_log (namespace, kind) VALUES ('user', 'clear')";
    let writes = [
        (Op::Invalidate, rename("new"), "old", "new"),
        (Op::Clear, format!("{}; {clear}", rename("newer")), "new", "newer"),
    ];
    for (op, write, old, new) in writes {
        let commit = Stopped::after(&process, op, &write).await;
        assert_eq!(stack.get("1").await.unwrap(), some(old));
        assert_eq!(rows.get("1").await.unwrap(), some(old));
        commit.release().await;
        assert_eq!(stack.get("1").await.unwrap(), some(new), "{op:?}");
        assert_eq!(process.cached("1").await, some(new));
    }
}

pub(crate) async fn a_stack_that_the_gate_cannot_cover_defers_the_commit(db: impl Site) {
    for reason in ["was not built with this source", "keeps values", "has local fences"] {
        let process = Process::shared(&db).await;
        let stack = match reason {
            "keeps values" => {
                let rows = lower(&process).build(db.open().await.store(), Json).unwrap();
                process.users.with_loader(rows.with_loader(keeper(&process)))
            }
            "has local fences" => {
                let rows = lower(&process).in_memory(10).unwrap();
                process.users.with_loader(over_rows(&process, rows))
            }
            _ => {
                let rows = Cache::builder("row").build(db.open().await.store(), Json).unwrap();
                process.users.with_loader(over_rows(&process, rows))
            }
        };
        process.source.sync().await.unwrap();
        stack.get("1").await.unwrap();
        let refused = process.source.commit_strict(process.begin(&rename("lost")).await).await;
        assert!(matches!(refused, Err(StrictError::RolledBack(_))), "{reason}: {refused:?}");
        let committed = process.source.commit(process.begin(&rename(reason)).await).await;
        let Ok(Committed::Deferred(why)) = committed else { panic!("{reason}: {committed:?}") };
        assert!(why.to_string().contains(reason), "{why}");
        assert_eq!(stack.get("1").await.unwrap(), some(reason));
    }
}

pub(crate) async fn each_process_follows_for_what_its_stack_keeps_to_itself(db: impl Site) {
    let processes =
        [Process::shared(&db).await, Process::shared(&db).await, Process::shared(&db).await];
    let [other, layered, keeping] = &processes;
    let stacks = [
        layered.users.with_loader(over_rows(layered, lower(layered).in_memory(10).unwrap())),
        keeping.users.with_loader(keeper(keeping)),
    ];
    for (process, stack) in [layered, keeping].into_iter().zip(stacks) {
        process.source.sync().await.unwrap();
        let name = stack.get("1").await.unwrap().unwrap() + "er";
        db.run(&rename(&name)).await;
        other.source.sync().await.unwrap();
        process.source.sync().await.unwrap();
        assert_eq!(stack.get("1").await.unwrap(), some(&name));
    }
}

pub(crate) async fn a_shared_layer_under_a_local_one_is_followed_for_the_group(db: impl Site) {
    let start = async || {
        let process = Process::local(&db).await;
        let rows = lower(&process).build(db.open().await.store(), Json).unwrap();
        let stack = process.users.with_loader(over_rows(&process, rows.clone()));
        until("it has caught up", async || {
            process.users.put("0", String::new()).await.unwrap();
            process.cached("0").await.is_some() && rows.get("0").await.unwrap().is_some()
        })
        .await;
        (process, stack, rows)
    };
    let (first, stack, rows) = start().await;
    stack.get_many(&["1", "2"]).await.unwrap();
    drop((first, stack, rows));
    db.run(&rename("new")).await;

    let (second, stack, rows) = start().await;
    assert_eq!(rows.get("2").await.unwrap(), some("other"), "nothing was cleared");
    assert_eq!(stack.get("1").await.unwrap(), some("new"));
    let committed = second.source.commit(second.begin(&rename("newer")).await).await.unwrap();
    assert!(committed.is_strict(), "{committed:?}");
    assert_eq!(stack.get("1").await.unwrap(), some("newer"));
}

pub(crate) async fn no_stack_skips_rows_on_the_word_of_one_with_other_stores(db: impl Site) {
    let (top_only, layered) = (Process::shared(&db).await, Process::shared(&db).await);
    let keeping = Process::local(&db).await;
    let _kept = keeping.users.with_loader(keeper(&keeping));
    keeping.source.sync().await.unwrap();
    top_only.fill("1").await;
    db.run(&rename("new")).await;
    keeping.source.sync().await.unwrap();
    top_only.source.sync().await.unwrap();
    assert_eq!(top_only.read("1").await, some("new"));

    let rows = lower(&layered).build(db.open().await.store(), Json).unwrap();
    let stack = layered.users.with_loader(over_rows(&layered, rows.clone()));
    until("the layer holds the row", async || {
        layered.source.sync().await.unwrap();
        stack.invalidate("1").await.unwrap();
        stack.get("1").await.unwrap();
        rows.get("1").await.unwrap().is_some()
    })
    .await;
    db.run(&rename("newer")).await;
    top_only.source.sync().await.unwrap();
    layered.source.sync().await.unwrap();
    assert_eq!(stack.get("1").await.unwrap(), some("newer"));
}

pub(crate) async fn a_local_layer_that_was_filled_before_its_stack_is_cleared(db: impl Site) {
    let process = Process::local(&db).await;
    let rows = over_rows(&process, Cache::builder("row").in_memory(10).unwrap());
    assert_eq!(rows.get("1").await.unwrap(), some("old"));
    db.run(&format!("{}; DELETE FROM cascache_log", rename("new"))).await;
    let stack = process.users.with_loader(rows);
    process.source.sync().await.unwrap();
    assert_eq!(stack.get("1").await.unwrap(), some("new"));
}

pub(crate) async fn a_cache_that_is_behind_gets_no_hit_from_below(db: impl Site) {
    let clock = ManualClock::new();
    let source = patient(&db).max_lag(2 * HOUR).open().await.unwrap();
    source.install(&watch()).await.unwrap();
    let builder = |name| Cache::builder(name).clock(clock.clone()).ttl(10 * HOUR);
    let row = Arc::new(std::sync::Mutex::new("old"));
    let load = {
        let row = Arc::clone(&row);
        move |_| std::future::ready(Ok::<_, Infallible>(some(&row.lock().unwrap())))
    };
    let rows = builder("row").in_memory(10).unwrap().with_loader(load);
    let stack = builder("user").source(&source).in_memory(10).unwrap().with_loader(rows);
    // This waits for the follower's own pass, whose clear could come after a `sync`.
    assert_eq!(stack.get("1").await.unwrap(), some("old"));
    *row.lock().unwrap() = "new";
    assert_eq!(stack.get("1").await.unwrap(), some("old"));
    clock.advance(3 * HOUR);
    assert_eq!(stack.get("1").await.unwrap(), some("new"));
}

pub(crate) async fn a_layer_that_comes_after_a_pass_is_cleared(db: impl Site) {
    let process = Process::start(&db, patient(&db).max_wait(BRIEF), db.open().await.store()).await;
    let faults = Faults::new(1);
    let store = faults.wrap(db.open().await.store());
    let rows = over_rows(&process, lower(&process).build(store, Json).unwrap());
    until("the layer holds the row", async || {
        process.source.sync().await.unwrap();
        rows.get("1").await.unwrap();
        rows.cache().get("1").await.unwrap().is_some()
    })
    .await;
    db.run(&rename("new")).await;
    process.source.sync().await.unwrap();
    let mut clear = faults.pause(Op::Clear, When::Before);
    let stack = process.users.with_loader(rows);
    clear.reached().await;
    assert_eq!(stack.get("1").await.unwrap(), some("new"), "until then nothing is a hit");
    clear.release();
    process.source.sync().await.unwrap();
    assert_eq!(stack.get("1").await.unwrap(), some("new"));
}

#[test]
fn a_loader_keeps_values_if_it_heeds_an_invalidation() {
    /// It would evict, and then returns the very future of its inner loader's default.
    struct Wrapper<L>(L);

    impl<L: Loader<String>> Loader<String> for Wrapper<L> {
        async fn load(&self, key: &str) -> Result<Option<String>, BoxError> {
            self.0.load(key).await
        }

        fn on_invalidate_tag(&self, tag: &str) -> impl Future<Output = Result<(), BoxError>> {
            self.0.on_invalidate_tag(tag)
        }
    }

    let plain = async |_: String| Ok::<_, Infallible>(some("name"));
    assert!(!plain.keeps_values() && !Arc::new(plain).keeps_values());
    assert!(Wrapper(plain).keeps_values() && Arc::new(Wrapper(plain)).keeps_values());
}
