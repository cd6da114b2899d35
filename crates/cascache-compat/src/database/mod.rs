//! The database that a service watches.

use std::collections::BTreeSet;

use tokio::runtime::Runtime;

use crate::{Site, peer::Backend, service::Setup};

/// The tables of a service, and at first nothing of cascache's. It lasts until this is dropped.
#[derive(Debug)]
pub struct Database {
    site: Site,
    /// What services connect to.
    url: String,
    runtime: Runtime,
}

impl Database {
    /// Starts PostgreSQL or SQLite.
    pub fn start(backend: Backend) -> Self {
        let site = Site::start(backend);
        let runtime = Runtime::new().expect("cannot start a runtime");
        let database = Self { url: site.url(), site, runtime };
        database.query(match backend {
            Backend::Postgres => include_str!("postgres_tables.sql"),
            _ => include_str!("sqlite_tables.sql"),
        });
        database.query(include_str!("rows.sql"));
        database
    }

    /// From now on services connect to PostgreSQL as a role that may create nothing. It may read
    /// and write the service's tables and the four that the first source had.
    pub fn restrict(&mut self) {
        self.query(include_str!("postgres_role.sql"));
        self.url = self.url.replacen("postgres@", "service@", 1);
    }

    /// The address that services connect to.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// A service on this database, with its caches in memory.
    pub fn service(&self) -> Setup {
        Setup { in_memory: true, database: Some(self.url.clone()), ..self.site.service() }
    }

    /// The name of the fixture that holds a release's migration.
    pub fn fixture_name(&self) -> String {
        format!("migration-{}", self.site.fixture_name())
    }

    /// Runs SQL as the owner, and returns the first column of its rows, which must be text.
    pub fn query(&self, script: &str) -> Vec<String> {
        self.runtime.block_on(self.site.query(script))
    }

    /// A line for each column, function, trigger and rule. It changes if that is written again.
    pub fn objects(&self) -> BTreeSet<String> {
        BTreeSet::from_iter(self.query(match self.site.backend() {
            Backend::Postgres => include_str!("postgres_objects.sql"),
            _ => include_str!("sqlite_objects.sql"),
        }))
    }
}
