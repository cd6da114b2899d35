//! The entries and migrations that `record_service` in `examples/record.rs` left behind.

use std::path::Path;

use cascache_compat::{Database, Service, Site, peer::Backend, samples};
use tokio::runtime::Runtime;

use crate::Release;

fn today() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_cascache-service"))
}

#[test]
fn typed_and_derived_entries_are_served_until_they_are_invalidated() {
    for release in Release::with_a_service() {
        for backend in [Backend::Redis, Backend::SplitRedis, Backend::Postgres, Backend::Sqlite] {
            let site = Site::start(backend);
            let fixture = release.fixture(&format!("service-{}", site.fixture_name()));
            Runtime::new().unwrap().block_on(site.restore(&fixture));
            let mut service = Service::start(today(), &site.service());
            samples::check_typed_and_derived(&mut service, Service::invalidate);
        }
    }
}

fn a_released_migration_is_enough(backend: Backend) {
    for release in Release::with_a_service() {
        let mut database = Database::start(backend);
        database.query(&release.fixture(&database.fixture_name()));
        if let Backend::Postgres = backend {
            database.restrict();
        }
        let start = || Service::follow(today(), &database.service());
        let mut services = [start(), start(), start()];
        let (entries, mut ended) = (samples::all_entries(), Vec::new());
        for service in &mut services {
            assert_eq!(service.verify(), [""; 0]);
            service.fill(&entries);
        }

        let [writer, syncer, follower] = &mut services;
        for (write, ends) in samples::writes() {
            writer.commit(&write);
            ended.extend(ends);
            writer.assert_ended(&entries, &ended);
            syncer.sync();
            syncer.assert_ended(&entries, &ended);
            follower.await_misses(&ended);
            follower.assert_ended(&entries, &ended);
        }
    }
}

#[test]
fn a_released_migration_is_enough_on_postgres_for_a_role_that_may_create_nothing() {
    a_released_migration_is_enough(Backend::Postgres);
}

#[test]
fn a_released_migration_is_enough_on_sqlite() {
    a_released_migration_is_enough(Backend::Sqlite);
}
