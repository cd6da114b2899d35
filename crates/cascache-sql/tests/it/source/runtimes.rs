//! A follower whose runtime ends, or is no longer driven.

use std::{sync::mpsc::channel, thread, time::Duration};

use cascache::Cache;
use cascache_sql::SqlSource;
use futures_util::poll;
use tokio::{
    runtime::{Builder, Runtime},
    task::yield_now,
    time::{sleep, timeout},
};

use super::{
    Site,
    process::{patient, watch},
};
use crate::fixture::MINUTE;

/// Longer than a task may be silent before it is replaced.
const SILENCE: Duration = Duration::from_millis(2200);

/// It runs its tasks only inside `block_on`.
fn set_up_runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn service_runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap()
}

async fn open<S: Site>(db: &S, is_strict: bool) -> SqlSource<S::Db> {
    let source = patient(db).timeout(MINUTE / 4).open().await.unwrap();
    source.install(&watch()).await.unwrap();
    if is_strict { source.strict() } else { source }
}

fn users<S: Site>(source: &SqlSource<S::Db>) -> Cache<String> {
    Cache::builder("user").source(source).in_memory(10).unwrap()
}

pub(crate) fn a_strict_read_does_not_keep_its_runtime_from_ending<S: Site>() {
    let (home, ending) = (service_runtime(), service_runtime());
    let db = home.block_on(S::create());
    let users = users::<S>(&ending.block_on(open(&db, true)));
    let ((has_begun, once_begun), (has_ended, once_ended)) = (channel(), channel());
    ending.spawn(async move {
        has_begun.send(()).unwrap();
        // The read starts once the other worker has dropped the follower's task.
        thread::sleep(Duration::from_secs(1));
        users.get("1").await
    });
    once_begun.recv().unwrap();
    thread::spawn(move || (drop(ending), has_ended.send(())));
    once_ended.recv_timeout(MINUTE).unwrap();
}

pub(crate) fn an_idle_task_that_was_replaced_takes_no_wake_up<S: Site>() {
    let (set_up, service) = (set_up_runtime(), service_runtime());
    let db = service.block_on(S::create());
    let source = set_up.block_on(async {
        let source = open(&db, true).await;
        sleep(Duration::from_millis(50)).await;
        source
    });
    thread::sleep(SILENCE);
    service.block_on(async {
        let users = users::<S>(&source);
        sleep(Duration::from_millis(300)).await;
        users.get("1").await.unwrap();
        assert_eq!(users.stats().failed_pass_waits, 0);
    });
}

pub(crate) fn a_task_that_froze_in_a_pass_holds_up_no_successor<S: Site>() {
    for is_strict in [false, true] {
        let (set_up, service) = (set_up_runtime(), service_runtime());
        let db = service.block_on(S::create());
        let (source, _users) = set_up.block_on(async {
            let source = open(&db, is_strict).await;
            let users = users::<S>(&source);
            assert!(poll!(Box::pin(users.get("1"))).is_pending());
            yield_now().await;
            yield_now().await;
            (source, users)
        });
        thread::sleep(SILENCE);
        // The pool may hand out a connection of the frozen runtime, which then times out once.
        let recovers = async { while source.sync().await.is_err() {} };
        service.block_on(async { timeout(2 * MINUTE, recovers).await }).unwrap();
    }
}
