//! Strict reads, beside writers that know nothing of the cache.

use std::{
    convert::Infallible,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use cascache::{
    Cache, CacheBuilder, Error, Store, ValueOrTicket, WriteOutcome, as_of_now, codec::Json,
};
use cascache_sql::{SqlSource, Watch, sqlx::pool::PoolOptions};
use cascache_testkit::{Faults, Op, When};
use futures_util::{future::join_all, poll};
use tokio::time::sleep;

use super::{
    Site,
    backlog::log_keys,
    layers::{keeper, over_rows},
    process::{Events, Process, local_store, patient, rename, some, watch},
};
use crate::{
    caches::until,
    fixture::{HOUR, MINUTE},
    runtimes::on_a_new_runtime,
};

/// After each write by `write`, the very first read in each way is current, and the second is a hit.
pub(crate) async fn each_way_is_current<S: Site>(reader: &Process<S>, write: impl AsyncFn(&str)) {
    let pages = Cache::builder("page").derives_from(&reader.users).in_memory(10).unwrap();
    let (users, row) = (&reader.users, || reader.row("1"));
    let read = async |way| match way {
        "single" => reader.read("1").await,
        "tagged" => users.entry("list").tags(["org:7"]).get_or_load_optional(row).await.unwrap(),
        "batch" => {
            let load = |_| async { row().await.map(|name| name.map(|it| ("1".to_owned(), it))) };
            users.get_many_or_load(&["1", "404"], load).await.unwrap().remove("1")
        }
        "ticket" => match users.get_or_ticket("1").await.unwrap() {
            ValueOrTicket::Value(name) => Some(name),
            ValueOrTicket::Ticket(ticket) => {
                let name = row().await.unwrap()?;
                ticket.insert(name.clone()).await;
                Some(name)
            }
        },
        "derived" => {
            let page = || async { Ok::<_, Error>(reader.read("1").await) };
            pages.get_or_load_optional("home", page).await.unwrap()
        }
        _ => as_of_now(reader.read("1")).await,
    };
    let hits = || users.stats().hits + pages.stats().hits;
    for way in ["single", "tagged", "batch", "ticket", "derived", "as of now"] {
        for round in 0..2 {
            let name = format!("{way} {round}");
            write(&rename(&name)).await;
            assert_eq!(read(way).await, some(&name));
            until("it hits", async || {
                let before = hits();
                assert_eq!(read(way).await, some(&name));
                hits() > before
            })
            .await;
        }
    }
    assert_eq!(reader.read("5").await, None);
    write("INSERT INTO users VALUES (5, 9, 'added')").await;
    assert_eq!(reader.read("5").await, some("added"));
    write("DELETE FROM users WHERE id = 5").await;
    assert_eq!(reader.cached("5").await, None);
}

pub(crate) async fn every_way_to_read_reflects_the_last_commit<S: Site>(db: S) {
    let write = async |script: &str| drop(db.run(script).await);
    let local = Process::strict(&db, local_store()).await;
    each_way_is_current(&local, write).await;
    assert_eq!(local.events.last_gap(), None);
    each_way_is_current(&Process::strict(&db, db.open().await.store()).await, write).await;

    let names = Cache::builder("user").source(&local.source).in_memory(10).unwrap();
    for name in ["first", "second"] {
        write(&rename(name)).await;
        assert_eq!(names.get_or_load_optional("1", || local.row("1")).await.unwrap(), some(name));
        assert_eq!((names.get("1").await.unwrap(), names.get_now("1")), (some(name), None));
    }
}

pub(crate) async fn a_read_waits_for_the_invalidation_and_a_dropped_one_harms_none(db: impl Site) {
    let process = Process::strict(&db, local_store()).await;
    process.fill("1").await;
    process.fill("2").await;
    let mut invalidation = process.faults.pause(Op::Invalidate, When::Before);
    db.run(&rename("new")).await;
    let (mut dropped, mut first) = (Box::pin(process.read("1")), pin!(process.read("1")));
    assert!(poll!(&mut dropped).is_pending() && poll!(&mut first).is_pending());
    invalidation.reached().await;
    drop(dropped);

    db.run("UPDATE users SET name = 'later' WHERE id = 2").await;
    let mut second = pin!(process.read("2"));
    assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
    invalidation.release();
    assert_eq!((first.await, second.await), (some("new"), some("later")));
}

pub(crate) async fn a_failed_invalidation_lets_nobody_hit(db: impl Site) {
    let process = Process::strict(&db, local_store()).await;
    process.fill("2").await;
    process.faults.fail(Op::Invalidate, When::Before, 1.0);
    db.run(&rename("new")).await;
    assert_eq!((process.cached("2").await, process.read("1").await), (None, some("new")));
    assert_eq!(process.users.stats().failed_pass_waits, 2);
    process.faults.heal();
    until("it recovers", async || process.cached("2").await == some("other")).await;
}

pub(crate) async fn a_read_that_gives_up_on_its_pass_misses<S: Site>(db: S) {
    patient(&db).open().await.unwrap().install(&watch()).await.unwrap();
    let source = patient(&db).timeout(Duration::from_secs(3)).open().await.unwrap().strict();
    let process = Process::<S>::assemble(db.pool(), source, Cache::builder("user"), local_store());
    process.fill("2").await;
    let _hang = process.faults.pause(Op::Invalidate, When::Before);
    db.run(&rename("new")).await;
    assert_eq!(process.cached("2").await, None);
}

/// A lagging source that never polls, and its strict view.
async fn both_views<S: Site>(db: &S) -> (SqlSource<S::Db>, SqlSource<S::Db>) {
    let source = patient(db).open().await.unwrap();
    source.install(&watch()).await.unwrap();
    (source.clone(), source.strict())
}

pub(crate) async fn lagging_inputs_and_layers_are_covered<S: Site>(db: S) {
    let (lagging, strict) = both_views(&db).await;
    let users = Cache::builder("user");
    let process = Process::<S>::assemble(db.pool(), lagging, users, db.open().await.store());
    process.first_pass().await;
    let pages = Cache::builder("page").source(&strict).derives_from(&process.users);
    let pages = pages.in_memory(10).unwrap();
    let page = || async { Ok::<_, Error>(process.read("1").await) };

    let rows = Cache::builder("row").source(&strict).in_memory(10).unwrap();
    let rows = over_rows(&process, rows);
    let top = Cache::builder("user").source(&process.source).in_memory(10).unwrap();
    let stack = top.with_loader(rows.clone());
    for name in ["a", "b", "c"] {
        db.run(&rename(name)).await;
        let before = pages.stats().pass_waits;
        assert_eq!(pages.get_or_load_optional("home", page).await.unwrap(), some(name));
        assert_eq!(pages.stats().pass_waits - before + process.users.stats().pass_waits, 1);
        assert_eq!(stack.get("1").await.unwrap(), some(name));

        // The watch names the top, and yet a read of the strict layer alone is current.
        db.run(&rename("between")).await;
        assert_eq!(rows.get("1").await.unwrap(), some("between"));
        assert_eq!(pages.get_or_load_optional("home", page).await.unwrap(), some("between"));
        assert_eq!(stack.get("1").await.unwrap(), some("between"));
        assert_eq!(top.get("1").await.unwrap(), some("between"));
        assert_eq!(pages.get("home").await.unwrap(), some("between"));
    }
}

pub(crate) async fn a_shared_store_is_not_left_to_the_leader<S: Site>(db: S) {
    let (lagging, strict) = both_views(&db).await;
    let (store, users) = (db.open().await.store(), Cache::builder("user"));
    let input = Process::<S>::assemble(db.pool(), lagging, users, store);
    input.first_pass().await;
    let pages = Cache::builder("page").source(&strict).derives_from(&input.users);
    let pages = pages.in_memory(10).unwrap();
    let page = || async { Ok::<_, Error>(input.read("1").await) };
    let reader = Process::strict(&db, db.open().await.store()).await;
    let led = format!("UPDATE cascache_cursors SET leader = 0, led_until = {} + 1900", S::NOW);
    let mut leader = db.run(&led).await;
    let keep_the_lead = async {
        loop {
            sleep(Duration::from_millis(100)).await;
            S::execute(&mut leader, &led).await.unwrap();
        }
    };
    let read = async {
        input.source.sync().await.unwrap();
        for name in ["a", "b"] {
            db.run(&rename(name)).await;
            assert_eq!(pages.get_or_load_optional("home", page).await.unwrap(), some(name));
            assert_eq!(pages.stats().failed_pass_waits, 0);
            db.run(&rename("between")).await;
            assert_eq!(reader.read("1").await, some("between"));
            pages.get_or_load_optional("home", page).await.unwrap();
        }
    };
    tokio::select! {
        () = read => {}
        () = keep_the_lead => {}
    }
}

pub(crate) async fn a_stack_that_commit_would_defer_gives_no_hit<S: Site>(db: S) {
    let process = Process::strict(&db, local_store()).await;
    let strict = |name| Cache::builder(name).source(&process.source);
    let in_memory = |builder: CacheBuilder<String>| builder.in_memory(10).unwrap();
    for fault in ["a layer lacks the source", "the top does", "a loader keeps", "shared on top"] {
        let events = Arc::<Events>::default();
        let top = if fault == "the top does" { Cache::builder("user") } else { strict("user") };
        let top = top.hooks(Arc::clone(&events));
        let stack = match fault {
            "a layer lacks the source" => {
                in_memory(top).with_loader(over_rows(&process, in_memory(Cache::builder("row"))))
            }
            "a loader keeps" => in_memory(top).with_loader(keeper(&process)),
            _ => {
                let top = match fault {
                    "shared on top" => top.build(db.open().await.store(), Json).unwrap(),
                    _ => in_memory(top),
                };
                top.with_loader(over_rows(&process, in_memory(strict("row"))))
            }
        };
        for _ in 0..3 {
            assert_eq!(stack.get("1").await.unwrap(), some("old"));
        }
        assert_eq!((stack.stats().hits, events.warnings("no hit")), (0, 1), "{fault}");
    }
}

pub(crate) async fn a_request_shares_one_pass(db: impl Site) {
    let process = Process::strict(&db, local_store()).await;
    let others = Cache::builder("user").source(&process.source).in_memory(10).unwrap();
    let other = async || others.get_or_load_optional("1", || process.row("1")).await.unwrap();
    other().await;
    db.run(&rename("before")).await;
    let passes = process.users.stats().passes;
    as_of_now(async {
        assert_eq!((process.read("1").await, other().await), (some("before"), some("before")));
        db.run(&rename("during")).await;
        assert_eq!((process.read("1").await, other().await), (some("before"), some("before")));
        assert_eq!(process.users.stats().passes, passes + 1);
        assert_eq!(as_of_now(other()).await, some("during"));
    })
    .await;

    // Reads that start together share passes too.
    let passes = process.users.stats().passes;
    join_all((0..20).map(|_| process.cached("1"))).await;
    let stats = process.users.stats();
    assert!(stats.passes - passes < 20 && stats.pass_age.is_some(), "{stats:?}");
}

pub(crate) async fn a_cache_that_passes_have_left_alone_misses_no_change<S: Site>(db: S) {
    let process = Process::strict(&db, local_store()).await;
    let build = |name| Cache::builder(name).source(&process.source).in_memory(10).unwrap();
    let names = ["b", "a", "b", "c"];
    let (caches, mut writer) = (names.map(build), db.run("").await);
    let fill = async || {
        for cache in &caches {
            cache.get_or_load("1", || async { Ok::<_, Infallible>(1) }).await.unwrap();
        }
    };
    // The last is too long for a pass to list.
    for (changed, rows) in [("a", 1), ("b", 1), ("c", 1), ("none", 1), ("b", 2000)] {
        fill().await;
        let began = Instant::now();
        process.cached("1").await;
        assert!(caches.iter().all(|it| it.stats().pass_age.unwrap() <= began.elapsed()));

        let change = format!(
            "INSERT INTO cascache_log (namespace, kind, name) VALUES ('{changed}', 'key', '1')"
        );
        let change = change + &format!(", ('{changed}', 'key', '2')").repeat(rows - 1);
        S::execute(&mut writer, &change).await.unwrap();
        // Another cache's read takes the pass that finds it.
        process.cached("1").await;
        for (cache, name) in caches.iter().zip(names) {
            assert_eq!(cache.get("1").await.unwrap().is_none(), name == changed, "{changed}");
        }
    }
}

pub(crate) async fn a_cache_that_was_left_alone_is_cleared_if_a_pass_lists_nothing<S: Site>(db: S) {
    let process = Process::strict(&db, local_store()).await;
    let crowded = format!("BEGIN; {}; {}", log_keys("elsewhere", 260_000), rename("crowded"));
    let mut writer = db.run(&crowded).await;
    process.fill("1").await;
    S::execute(&mut writer, "COMMIT").await.unwrap();
    assert_eq!(process.read("1").await, some("crowded"));

    S::execute(&mut writer, "DELETE FROM cascache_log").await.unwrap();
    process.source.sync().await.unwrap();
    process.fill("1").await;
    S::execute(&mut writer, &rename("pruned")).await.unwrap();
    until("the log is empty", async || {
        S::execute(&mut writer, "UPDATE cascache_pruning SET marked_at = 0").await.unwrap();
        process.source.prune().await.unwrap();
        db.count("cascache_log").await == 0
    })
    .await;
    assert_eq!(process.read("1").await, some("pruned"));
}

pub(crate) async fn a_put_only_invalidates(db: impl Site) {
    let process = Process::strict(&db, local_store()).await;
    process.fill("1").await;
    let outcome = process.users.put("1", "from long ago".into()).await.unwrap();
    assert_eq!((outcome, process.cached("1").await), (WriteOutcome::Disabled, None));
}

pub(crate) async fn each_of_several_sources_counts<S: Site>(db: S) {
    let (other_db, (lagging, strict)) = (S::create().await, both_views(&db).await);
    let (other_lagging, other_strict) = both_views(&other_db).await;
    let pools = [db.pool(), other_db.pool()];
    let load = || async {
        let names = pools.iter().map(|it| S::column(it, "SELECT name FROM users WHERE id = 1"));
        Ok::<_, Infallible>(join_all(names).await.concat().join(" "))
    };
    let cases = [(&strict, &other_strict), (&lagging, &other_strict), (&lagging, &other_lagging)];
    for (round, (first, second)) in cases.into_iter().enumerate() {
        let both = Cache::builder("user").source(first).source(second).in_memory(10).unwrap();
        for (at, written) in [&db, &other_db].into_iter().enumerate() {
            both.get_or_load("1", load).await.unwrap();
            assert!(both.get("1").await.unwrap().is_some());
            written.run(&rename(&format!("{round}-{at}"))).await;
            if round == 2 {
                [first, second][at].sync().await.unwrap();
            }
            assert_eq!(both.get("1").await.unwrap(), None, "{round}, {at}");
        }
    }
}

pub(crate) async fn a_full_pool_does_not_stop_the_hits<S: Site>(db: S) {
    let options = PoolOptions::new().max_connections(1).acquire_timeout(HOUR);
    let pool = options.connect_lazy_with((*db.pool().connect_options()).clone());
    let source = SqlSource::builder(pool.clone()).timeout(MINUTE).open().await.unwrap().strict();
    source.install(&watch()).await.unwrap();
    let process = Process::<S>::assemble(db.pool(), source, Cache::builder("user"), local_store());
    let _taken = pool.acquire().await.unwrap();
    for name in ["new", "newer"] {
        db.run(&rename(name)).await;
        assert_eq!((process.read("1").await, process.cached("1").await), (some(name), some(name)));
    }
}

pub(crate) async fn a_closed_input_stops_the_derived_hits(db: impl Site) {
    for process in [Process::local(&db).await, Process::strict(&db, local_store()).await] {
        let pages = Cache::builder("page").derives_from(&process.users).in_memory(10).unwrap();
        let page = || async { Ok::<_, Error>(process.read("1").await) };
        pages.get_or_load_optional("home", page).await.unwrap();
        assert_eq!(pages.get("home").await.unwrap(), some("old"));
        process.users.close().await.unwrap();
        assert_eq!(pages.get("home").await.unwrap(), None);
    }
}

pub(crate) async fn a_store_that_served_another_cache_starts_empty<S: Site>(db: S) {
    fn reopen<S: Site>(process: Process<S>, store: impl Store) -> Process<S> {
        Process::assemble(process.pool, process.source, Cache::builder("user"), store)
    }

    let store = Arc::new(Faults::new(1).wrap(local_store()));
    let process = Process::strict(&db, Arc::clone(&store)).await;
    process.fill("1").await;
    db.run(&rename("new")).await;
    assert_eq!(reopen(process, store).read("1").await, some("new"));
}

pub(crate) async fn a_url_is_enough<S: Site>(db: S) {
    let source = SqlSource::<S::Db>::connect(&db.url()).await.unwrap().strict();
    source.install(&Watch::table("users").key("user", "{id}")).await.unwrap();
    let process = Process::<S>::assemble(db.pool(), source, Cache::builder("user"), local_store());
    process.fill("1").await;
    db.run(&rename("new")).await;
    assert_eq!(process.read("1").await, some("new"));

    for url in ["mysql://ada:secret@127.0.0.1/db", "postgres://ada:secret@127.0.0.1:port/db?secret"]
    {
        let error = SqlSource::<S::Db>::connect(url).await.unwrap_err();
        let text = format!("{error} {error:?}");
        assert!(text.contains("the URL is not one of") && !text.contains("secret"), "{text}");
    }
}

pub(crate) async fn a_cache_is_strict_once_its_input_gains_a_strict_layer(db: impl Site) {
    let process = Process::local(&db).await;
    let pages = Cache::builder("page").derives_from(&process.users).in_memory(10).unwrap();
    let rows = Cache::builder("row").source(&process.source.strict()).in_memory(10).unwrap();
    let users = process.users.with_loader(over_rows(&process, rows));
    for name in ["new", "newer"] {
        db.run(&rename(name)).await;
        assert_eq!(
            pages.get_or_load_optional("home", || users.get("1")).await.unwrap(),
            some(name)
        );
        assert_eq!(pages.get("home").await.unwrap(), some(name));
    }
}

pub(crate) async fn a_new_memory_layer_does_not_clear_the_shared_one(db: impl Site) {
    let lower = Process::strict(&db, db.open().await.store()).await;
    lower.fill("1").await;
    let top = Cache::builder("user").source(&lower.source).in_memory(10).unwrap();
    lower.source.sync().await.unwrap();
    let _stack = top.with_loader(over_rows(&lower, lower.users.clone()));
    lower.source.sync().await.unwrap();
    assert_eq!(lower.cached("1").await, some("old"));
}

pub(crate) fn reads_in_turn<S: Site>() {
    let (mut process, db) = on_a_new_runtime(async {
        let db = S::create().await;
        (Process::strict(&db, local_store()).await, db)
    });
    for name in ["Ada", "Grace"] {
        on_a_new_runtime(async {
            // The loader's own query would fail on a connection of the last runtime.
            process.pool = db.pool();
            db.run(&rename(name)).await;
            assert_eq!(process.read("1").await, some(name));
            assert_eq!(process.cached("1").await, some(name));
        });
    }
}
