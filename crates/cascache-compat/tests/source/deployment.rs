//! A database that a release set up, and a Redis.

use std::time::Duration;

use cascache_compat::{Database, Service, Site, peer::Backend, service::Setup};

use crate::{released, today};

pub(crate) struct Deployment {
    pub(crate) database: Database,
    pub(crate) store: Site,
}

impl Deployment {
    /// It has only what the release's `migration` made, and services may create nothing.
    pub(crate) fn migrated_postgres() -> Self {
        let mut database = Database::start(Backend::Postgres);
        database.query(&Service::start(&released(), &database.service()).migration());
        database.restrict();
        Self { database, store: Site::start(Backend::Redis) }
    }

    pub(crate) fn upgraded_postgres() -> Self {
        Self::upgraded(Backend::Postgres)
    }

    pub(crate) fn upgraded_sqlite() -> Self {
        Self::upgraded(Backend::Sqlite)
    }

    /// The release has installed the watches, and today's code has added whatever it wants.
    fn upgraded(backend: Backend) -> Self {
        let database = Database::start(backend);
        for program in [released(), today()] {
            Service::start(&program, &database.service()).install();
        }
        Self { database, store: Site::start(Backend::Redis) }
    }

    /// A service with its caches in memory.
    pub(crate) fn local(&self) -> Setup {
        self.database.service()
    }

    /// A service with its caches in Redis.
    pub(crate) fn shared(&self) -> Setup {
        Setup { database: Some(self.database.url().into()), ..self.store.service() }
    }
}

/// The same service, with a follower that does not poll again during the test.
pub(crate) fn without_polling(setup: Setup) -> Setup {
    Setup { poll_interval: Duration::from_hours(1), ..setup }
}
