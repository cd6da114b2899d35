//! Finding the servers' binaries.

use std::{
    cmp::Reverse,
    env, fs,
    os::unix::fs::PermissionsExt,
    path::{self, Path, PathBuf},
};

/// A server that the tests need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    /// Redis or Valkey. `CASCACHE_REDIS_SERVER` picks the binary, by path or by name.
    Redis,
    /// memcached.
    Memcached,
    /// PostgreSQL, with its tools beside it. `CASCACHE_POSTGRES_SERVER` picks the binary.
    Postgres,
    /// PgBouncer.
    PgBouncer,
}

impl Program {
    /// Every server.
    pub const ALL: [Self; 4] = [Self::Redis, Self::Memcached, Self::Postgres, Self::PgBouncer];

    /// The servers that are not installed.
    pub fn missing() -> Vec<Self> {
        Self::ALL.into_iter().filter(|program| program.find().is_none()).collect()
    }

    /// The Debian package that installs it.
    pub fn debian_package(self) -> &'static str {
        match self {
            Self::Redis => "redis-server",
            Self::Memcached => "memcached",
            Self::Postgres => "postgresql",
            Self::PgBouncer => "pgbouncer",
        }
    }

    /// The environment variable that picks its binary, by path or by name.
    pub fn variable(self) -> Option<&'static str> {
        match self {
            Self::Redis => Some("CASCACHE_REDIS_SERVER"),
            Self::Postgres => Some("CASCACHE_POSTGRES_SERVER"),
            Self::Memcached | Self::PgBouncer => None,
        }
    }

    /// The absolute path of its binary, if it is installed.
    pub fn find(self) -> Option<PathBuf> {
        let found = match self.variable().and_then(env::var_os).map(PathBuf::from) {
            Some(chosen) if chosen.components().count() > 1 => executable(chosen),
            Some(name) => on_path(name),
            None => self.find_usual(),
        };
        // Links stay unresolved: Redis decides what to run from the name it is called by.
        path::absolute(found?).ok()
    }

    fn find_usual(self) -> Option<PathBuf> {
        match self {
            Self::Redis => on_path("redis-server").or_else(|| on_path("valkey-server")),
            Self::Memcached => on_path("memcached"),
            Self::Postgres => on_path("postgres").or_else(debian_postgres),
            // Debian puts it where only root's `PATH` leads.
            Self::PgBouncer => {
                on_path("pgbouncer").or_else(|| executable("/usr/sbin/pgbouncer".into()))
            }
        }
    }

    /// The path of its binary.
    ///
    /// # Panics
    /// If it is not installed.
    pub fn require(self) -> PathBuf {
        self.find().unwrap_or_else(|| {
            let hint = |name| Some(format!(" ({name} is {:?})", env::var_os(name)?));
            let hint = self.variable().and_then(hint).unwrap_or_default();
            panic!(
                "{} was not found{hint}: run `cargo xtask test`, which installs the servers",
                self.debian_package()
            )
        })
    }
}

fn executable(path: PathBuf) -> Option<PathBuf> {
    let metadata = path.metadata().ok()?;
    (metadata.is_file() && metadata.permissions().mode() & 0o111 != 0).then_some(path)
}

fn on_path(name: impl AsRef<Path>) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).find_map(|dir| executable(dir.join(&name)))
}

/// Debian keeps each major version's binaries off the `PATH`. This picks the newest.
fn debian_postgres() -> Option<PathBuf> {
    let mut versions: Vec<_> = fs::read_dir("/usr/lib/postgresql").ok()?.flatten().collect();
    versions.sort_by_key(|dir| Reverse(dir.file_name().to_string_lossy().parse::<u32>().ok()));
    versions.iter().find_map(|dir| executable(dir.path().join("bin/postgres")))
}
