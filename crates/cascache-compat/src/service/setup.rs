//! Where a service keeps its entries, and what it watches.

use std::time::Duration;

use cascache::sql::{Dialect, SqlSource, SqlSourceBuilder, Watch, sqlx::Pool};
use serde::{Deserialize, Serialize};

use crate::peer;

/// So that a busy machine does not pass for an outage.
const TIMEOUT: Duration = Duration::from_secs(30);

/// A service's store and database.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    /// The store and the options of every cache. Its namespace is not used.
    pub store: peer::Setup,
    /// Whether the caches stay in the process, and leave the store alone.
    pub in_memory: bool,
    /// The address of the database that invalidates the caches, if one does.
    pub database: Option<String>,
    /// How often the follower checks the log.
    pub poll_interval: Duration,
    /// How long the log keeps a row.
    pub retention: Duration,
}

impl Setup {
    pub(super) fn source<DB: Dialect>(&self, pool: Pool<DB>) -> SqlSourceBuilder<DB> {
        let builder = SqlSource::builder(pool).timeout(TIMEOUT);
        builder.poll_interval(self.poll_interval).retention(self.retention)
    }
}

/// A rule of each kind, on the tables that `Database` creates.
pub fn watches() -> [Watch; 2] {
    let users = Watch::table("users")
        .key("user", "{id}")
        .key("profile", "{id}")
        .key("member", "{org}:{id}")
        .tag("list", "org:{org}")
        .expression("login", "lower({name})")
        .key("login", "{login}");
    [users, Watch::table("settings").clear("setting")]
}
