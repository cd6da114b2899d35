//! Commits, and the fills that race with them.

use std::{convert::Infallible, time::Duration};

use cascache::{Cache, Error};
use cascache_sql::{Committed, StrictError, Watch};
use cascache_testkit::{Op, Pause, When};
use tokio::{sync::oneshot, task::JoinHandle};

use super::{
    Site,
    process::{Process, local_store, patient, rename, some},
};
use crate::caches::until;

/// How long a fill waits in the tests where the writer holds its locks until told otherwise.
pub(crate) const BRIEF: Duration = Duration::from_millis(100);

/// A commit that has invalidated, and goes no further until it is released.
pub(crate) struct Stopped(Pause, JoinHandle<Committed>);

impl Stopped {
    pub(crate) async fn after<S: Site>(writer: &Process<S>, op: Op, script: &str) -> Self {
        let (source, transaction) = (writer.source.clone(), writer.begin(script).await);
        let mut pause = writer.faults.pause(op, When::After);
        let commit = tokio::spawn(async move { source.commit(transaction).await.unwrap() });
        pause.reached().await;
        Self(pause, commit)
    }

    pub(crate) async fn release(self) {
        self.0.release();
        assert!(self.1.await.unwrap().is_strict());
    }
}

#[derive(Clone, Copy, Debug)]
enum Fill {
    Single,
    Tagged,
    Batch,
    ByHand,
    Derived,
}

async fn read<S: Site>(reader: &Process<S>, pages: &Cache<String>, fill: Fill) -> Option<String> {
    let (users, row) = (&reader.users, || reader.row("1"));
    match fill {
        Fill::Single => reader.read("1").await,
        Fill::Tagged => {
            users.entry("list").tags(["org:7"]).get_or_load_optional(row).await.unwrap()
        }
        Fill::Batch => {
            let load = |_| async { row().await.map(|name| name.map(|it| ("1".to_owned(), it))) };
            users.get_many_or_load(&["1", "3"], load).await.unwrap().remove("1")
        }
        Fill::ByHand => {
            if let Some(hit) = reader.cached("1").await {
                return Some(hit);
            }
            let version = users.snapshot_version("1").await.unwrap();
            let name = row().await.unwrap()?;
            users.set_if_version("1", name.clone(), version).await.unwrap();
            Some(name)
        }
        Fill::Derived => {
            let page = || async { Ok::<_, Error>(reader.read("1").await) };
            pages.get_or_load_optional("home", page).await.unwrap()
        }
    }
}

/// Each kind of fill runs whole while a writer stands between its invalidation and its commit.
pub(crate) async fn race<S: Site>(writer: &Process<S>, reader: &Process<S>) {
    let pages = Cache::builder("page").derives_from(&reader.users).in_memory(10).unwrap();
    let mut old = "old".to_owned();
    for fill in [Fill::Single, Fill::Tagged, Fill::Batch, Fill::ByHand, Fill::Derived] {
        let new = format!("{fill:?}");
        // The key is invalidated first, and the tag beside it.
        let calls = writer.faults.calls(Op::Invalidate);
        let commit = Stopped::after(writer, Op::Invalidate, &rename(&new)).await;
        until("both are sent", async || writer.faults.calls(Op::Invalidate) == calls + 2).await;
        reader.users.invalidate_tag("org:7").await.unwrap();
        assert_eq!(read(reader, &pages, fill).await, some(&old), "{fill:?}");
        commit.release().await;
        assert_eq!(read(reader, &pages, fill).await, some(&new), "{fill:?}");
        old = new;
    }

    // An absence, under a writer that locks the whole namespace. The fill's snapshot is held back
    // until the writer has invalidated, so a probe that came before it would have found no lock.
    let insert = "INSERT INTO users VALUES (5, 7, 'new'); \
                  INSERT INTO cascache_log (namespace, kind) VALUES ('user', 'clear')";
    let mut snapshot = reader.faults.pause(Op::Reserve, When::Before);
    let (absent, commit) = tokio::join!(reader.read("5"), async {
        snapshot.reached().await;
        let commit = Stopped::after(writer, Op::Clear, insert).await;
        snapshot.release();
        commit
    });
    commit.release().await;
    assert_eq!((absent, reader.read("5").await), (None, some("new")));
    assert!(reader.events.count("uncached") >= 3);
}

pub(crate) async fn no_fill_slips_between_the_invalidation_and_the_commit(db: impl Site) {
    let process = Process::start(&db, patient(&db).max_wait(BRIEF), local_store()).await;
    race(&process, &process).await;
}

pub(crate) async fn no_fill_slips_past_a_commit_of_a_tag_that_its_value_brings<S: Site>(db: S) {
    let source = patient(&db).open().await.unwrap();
    source.install(&Watch::table("users").tag("user", "org:{org}")).await.unwrap();
    let cache = Cache::builder("user").tags_from(|_, _| vec!["org:7".to_owned()]);
    let process = Process::<S>::assemble(db.pool(), source, cache, local_store());
    process.first_pass().await;
    let commit = Stopped::after(&process, Op::Invalidate, &rename("new")).await;
    // The load begins after the invalidation, and ends after the commit.
    let overtaken = || async {
        let name = process.row("1").await;
        commit.release().await;
        name
    };
    assert_eq!(process.users.get_or_load_optional("1", overtaken).await.unwrap(), some("old"));
    assert_eq!((process.read("1").await, process.cached("1").await), (some("new"), some("new")));
}

pub(crate) async fn a_writer_that_dies_before_its_invalidation_commits_nothing(db: impl Site) {
    let process = Process::local(&db).await;
    process.fill("1").await;
    let mut pause = process.faults.pause(Op::Invalidate, When::Before);
    let transaction = process.begin(&rename("new")).await;
    tokio::select! {
        _ = process.source.commit(transaction) => panic!("the commit did not wait"),
        () = pause.reached() => {}
    }
    assert_eq!(process.row("1").await.unwrap(), some("old"));
    // Its locks have gone with it.
    process.fill("1").await;
    assert_eq!(process.cached("1").await, some("old"));
}

pub(crate) async fn a_fill_waits_for_the_writer_and_is_stored(db: impl Site) {
    let process = Process::local(&db).await;
    let commit = Stopped::after(&process, Op::Invalidate, &rename("new")).await;
    let (name, ()) = tokio::join!(process.read("1"), async {
        until("the read has missed", async || process.events.count("miss") == 1).await;
        commit.release().await;
    });
    assert_eq!((name, process.cached("1").await), (some("new"), some("new")));
}

pub(crate) async fn a_late_caller_does_not_share_a_load_that_met_the_lock(db: impl Site) {
    let process = Process::start(&db, patient(&db).max_wait(BRIEF), local_store()).await;
    let commit = Stopped::after(&process, Op::Invalidate, &rename("new")).await;
    let ((has_read, once_read), (has_joined, once_joined)) =
        (oneshot::channel(), oneshot::channel());
    let early = process.users.get_or_load("1", || async {
        let name = process.row("1").await?.unwrap();
        has_read.send(()).unwrap();
        once_joined.await.unwrap();
        Ok::<_, Infallible>(name)
    });
    let late = async {
        once_read.await.unwrap();
        commit.release().await;
        process.read("1").await
    };
    let (early, late, ()) = tokio::join!(early, late, async {
        until("the late caller waits", async || process.events.count("miss") == 2).await;
        has_joined.send(()).unwrap();
    });
    assert_eq!((early.unwrap().as_str(), late), ("old", some("new")));
}

pub(crate) async fn a_failed_invalidation_defers_or_rolls_back(db: impl Site) {
    let process = Process::local(&db).await;
    process.fill("1").await;
    process.faults.fail(Op::Invalidate, When::Before, 1.0);

    let refused = process.source.commit_strict(process.begin(&rename("lost")).await).await;
    assert!(matches!(refused, Err(StrictError::RolledBack(_))), "{refused:?}");
    assert_eq!(process.row("1").await.unwrap(), some("old"));

    let committed = process.source.commit(process.begin(&rename("new")).await).await.unwrap();
    assert!(matches!(committed, Committed::Deferred(_)), "{committed:?}");
    assert_eq!(process.events.count("commit_deferred"), 1);
    assert_eq!(process.read("1").await, some("new"));

    process.faults.heal();
    process.source.commit_strict(process.begin(&rename("newer")).await).await.unwrap();
    assert_eq!(process.read("1").await, some("newer"));
}

pub(crate) async fn a_cache_that_is_not_here_defers_the_commit(db: impl Site) {
    let process = Process::local(&db).await;
    process.source.install(&Watch::table("users").clear("directory")).await.unwrap();
    process.source.sync().await.unwrap();
    process.fill("1").await;
    let committed = process.source.commit(process.begin(&rename("new")).await).await.unwrap();
    let Committed::Deferred(why) = committed else { panic!("it was strict") };
    assert!(why.to_string().contains("\"directory\""), "{why}");
    assert_eq!(process.cached("1").await, None, "the caches that are here are still strict");
    process.source.sync().await.unwrap();
}

pub(crate) async fn a_long_transaction_is_strict<S: Site>(db: S) {
    let process = Process::start(&db, patient(&db).max_wait(BRIEF), local_store()).await;
    process.fill("2").await;
    let script = format!("{}; {}", S::many_users(2500), rename("new"));
    let commit = Stopped::after(&process, Op::Invalidate, &script).await;
    // Its last row is not among those that it has read so far.
    assert_eq!(process.read("1").await, some("old"));
    assert_eq!(process.cached("1").await, None);
    process.faults.reset_calls();
    commit.release().await;
    assert!(process.faults.calls(Op::Invalidate) >= 3, "it goes a page at a time");
    assert_eq!((process.read("1").await, process.cached("2").await), (some("new"), some("other")));
}

pub(crate) async fn keys_can_be_named_by_hand(db: impl Site) {
    let process = Process::local(&db).await;
    let (source, users) = (&process.source, &process.users);
    let awkward = r#"it's a "key" \ $1 ?"#;
    for key in [awkward, "kept"] {
        users.put(key, "value".into()).await.unwrap();
    }
    users.entry("tagged").tags([awkward]).put("value".into()).await.unwrap();

    let mut transaction = process.pool.begin().await.unwrap();
    source.clear(&mut transaction, "user").await.unwrap();
    transaction.rollback().await.unwrap();

    let mut transaction = process.pool.begin().await.unwrap();
    source.invalidate(&mut transaction, "user", awkward).await.unwrap();
    source.invalidate_tag(&mut transaction, "user", awkward).await.unwrap();
    source.invalidate(&mut transaction, "us\0er", "1").await.unwrap_err();
    assert!(source.commit(transaction).await.unwrap().is_strict());
    assert_eq!([process.cached(awkward).await, process.cached("tagged").await], [None, None]);
    assert_eq!(process.cached("kept").await, some("value"));

    // SQL cannot hold this key, so everything goes.
    let mut transaction = process.pool.begin().await.unwrap();
    source.invalidate(&mut transaction, "user", "a\0b").await.unwrap();
    assert!(source.commit(transaction).await.unwrap().is_strict());
    assert_eq!(process.cached("kept").await, None);
}

pub(crate) async fn a_locked_key_keeps_no_other_from_being_stored(db: impl Site) {
    let process = Process::start(&db, patient(&db).max_wait(10 * BRIEF), local_store()).await;
    let commit = Stopped::after(&process, Op::Invalidate, &rename("new")).await;
    let keys = ["1", "2", "3", "4"];
    let load =
        async |keys: Vec<String>| Ok::<_, Infallible>(keys.into_iter().map(|it| (it.clone(), it)));
    until("a probe is answered in time", async || {
        process.users.get_many_or_load(&keys, load).await.unwrap();
        process.users.stats().stored > 0
    })
    .await;
    assert_eq!(process.users.get_many(&keys).await.unwrap().missing, ["1"]);
    commit.release().await;
}
