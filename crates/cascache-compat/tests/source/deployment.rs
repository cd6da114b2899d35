//! A database that one side or both have set up, and a Redis.

use std::{path::PathBuf, time::Duration};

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

    /// The release has installed the watches, and today's code has added whatever it wants.
    pub(crate) fn upgraded_postgres() -> Self {
        Self::installed(Backend::Postgres, &[released(), today()])
    }

    pub(crate) fn upgraded_sqlite() -> Self {
        Self::installed(Backend::Sqlite, &[released(), today()])
    }

    /// It has only today's triggers, which the release does not know.
    pub(crate) fn current_postgres() -> Self {
        Self::installed(Backend::Postgres, &[today()])
    }

    pub(crate) fn current_sqlite() -> Self {
        Self::installed(Backend::Sqlite, &[today()])
    }

    fn installed(backend: Backend, programs: &[PathBuf]) -> Self {
        let database = Database::start(backend);
        for program in programs {
            Service::start(program, &database.service()).install();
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
