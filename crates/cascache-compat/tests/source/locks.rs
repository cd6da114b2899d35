//! One side's commit holds back the other's fills. SQLite has no such locks between processes.

use std::{path::Path, thread};

use cascache_compat::{Service, samples, until};
use cascache_servers::{Flow, Proxy};

use crate::{Deployment, deployment::without_polling};

stories!([migrated_postgres, upgraded_postgres, current_postgres]: a_commit_holds_back_the_fills_of_the_other_side);

/// The state of each session that holds a writer's lock.
const HOLDERS: &str = "SELECT state FROM pg_locks JOIN pg_stat_activity USING (pid) \
                       WHERE locktype = 'advisory' AND mode = 'ExclusiveLock' AND granted";

/// The writer cannot reach Redis, so its commit stops with its locks held.
fn a_commit_holds_back_the_fills_of_the_other_side(on: &Deployment, reader: &Path, writer: &Path) {
    let (mut setup, proxy) = (without_polling(on.shared()), Proxy::start(on.store.redis().port()));
    let mut reader = Service::follow(reader, &setup);
    setup.store.url = proxy.url();
    let mut writer = Service::follow(writer, &setup);
    let [unwritten, ..] = samples::entries_of(5);

    for (write, held) in samples::writes() {
        println!("{write:?}");
        proxy.set(Flow::Stalled);
        thread::scope(|scope| {
            let commit = scope.spawn(|| writer.commit(&write));
            until("the writer has a lock", || !on.database.query(HOLDERS).is_empty());
            let is_idle = |state: &String| state == "idle in transaction";
            until("it has them all", || on.database.query(HOLDERS).iter().any(is_idle));

            for entry in &held {
                assert_eq!(reader.load(entry), entry.value);
                assert_eq!(reader.get(entry), None, "{entry} was stored past the lock");
            }
            reader.invalidate(&unwritten);
            reader.fill(std::slice::from_ref(&unwritten));
            assert!(!commit.is_finished());
            proxy.set(Flow::Open);
        });
    }
    reader.fill(&samples::all_entries());
}
