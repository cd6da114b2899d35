//! Where a backend keeps its data.

use std::time::Duration;

use cascache_servers::{Postgres, Redis, Reply};
use tempfile::TempDir;

use crate::{
    peer::{Backend, Setup},
    service,
};

/// An empty store of one kind, which lasts until this is dropped.
#[derive(Debug)]
pub struct Site {
    backend: Backend,
    server: Server,
}

#[derive(Debug)]
enum Server {
    Redis(Redis),
    Postgres(Postgres),
    Sqlite(TempDir),
}

impl Site {
    /// Starts the server that `backend` needs.
    pub fn start(backend: Backend) -> Self {
        let server = match backend {
            Backend::Redis | Backend::SplitRedis | Backend::LeasedRedis(_) => {
                Server::Redis(Redis::start())
            }
            Backend::Postgres => Server::Postgres(Postgres::start()),
            Backend::Sqlite => Server::Sqlite(TempDir::new().expect("cannot create a directory")),
        };
        Self { backend, server }
    }

    /// A cache in this store, with no near cache and no batch entries.
    pub fn setup(&self, namespace: &str) -> Setup {
        Setup {
            backend: self.backend,
            url: self.url(),
            namespace: namespace.into(),
            near_cache: false,
            batch_entries: false,
        }
    }

    /// A service whose caches are in this store, with no database.
    pub fn service(&self) -> service::Setup {
        service::Setup {
            store: self.setup(""),
            in_memory: false,
            database: None,
            poll_interval: Duration::from_millis(50),
            retention: Duration::from_hours(1),
        }
    }

    /// The kind of store.
    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// The server of a Redis backend.
    pub fn redis(&self) -> &Redis {
        match &self.server {
            Server::Redis(redis) => redis,
            _ => panic!("{:?} is not on Redis", self.backend),
        }
    }

    /// Changes the bytes of one field in the lease state of `namespace`.
    pub fn edit_lease_state(&self, namespace: &str, field: &str, edit: impl FnOnce(&mut [u8])) {
        let key = format!("cas:{}:{namespace}~", namespace.len());
        let Reply::Bytes(mut bytes) = self.redis().command(&["HGET", &key, field]) else {
            panic!("{key} has no {field}");
        };
        edit(&mut bytes);
        let words = [&b"HSET"[..], key.as_bytes(), field.as_bytes(), &bytes];
        assert_eq!(self.redis().try_command(&words).ok(), Some(Reply::Integer(0)));
    }

    pub(crate) fn url(&self) -> String {
        match &self.server {
            Server::Redis(redis) => redis.url(),
            Server::Postgres(postgres) => postgres.url(),
            Server::Sqlite(dir) => format!("sqlite://{}/cache.db?mode=rwc", dir.path().display()),
        }
    }
}
