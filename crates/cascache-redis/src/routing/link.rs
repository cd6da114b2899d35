//! A connection to a server that is known to be a primary, and of which incarnation.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use cascache_core::{Error, ErrorKind, Fence};
use futures_util::FutureExt;
use tokio::sync::Mutex;

use super::{Journal, Kind, gaps::Gaps, journal::Primary, sharding};
use crate::{
    client::{Command, Connection, Reply},
    incarnation::Incarnation,
    prefix::Prefix,
};

/// How many dead incarnations a link remembers, so that their entries cost no further `INFO`.
const REMEMBERED: usize = 64;

/// What all the links of a store have in common.
#[derive(Clone)]
pub(super) struct LinkRules {
    pub(super) prefix: Prefix,
    pub(super) detect_rollbacks: bool,
    pub(super) is_standalone: bool,
    /// Only Sentinel leaves a replaced primary answering, so only it has one.
    pub(super) journal: Option<Arc<Journal>>,
}

impl LinkRules {
    fn follows_sentinels(&self) -> bool {
        self.journal.is_some()
    }
}

pub(crate) struct Link {
    connection: Connection,
    rules: LinkRules,
    incarnation: AtomicU64,
    /// The server's `run_id`, which stands in for the incarnation where the user has opted out.
    run_id: Option<String>,
    /// Locked while the server is asked, so that an older answer never replaces a newer one.
    dead: Mutex<VecDeque<Incarnation>>,
    /// Whether the server has yet to show that it is not a sharding proxy.
    may_shard: AtomicBool,
    pub(super) gaps: Gaps,
}

impl Link {
    /// Learns who the server is, and brings it up to date, before any of its replies is trusted.
    pub(super) async fn establish(
        connection: Connection,
        rules: &LinkRules,
    ) -> Result<Self, Error> {
        if let Some(major @ ..7) = connection.major_version() {
            return Err(Error::config(format!(
                "the server at {} is Redis {major}; cascache needs Redis 7 or later, or Valkey",
                connection.address()
            )));
        }
        let run_id = if rules.detect_rollbacks { None } else { read_run_id(&connection).await? };
        let link = Self {
            run_id,
            may_shard: AtomicBool::new(rules.is_standalone && !connection.is_in_cluster()),
            connection,
            rules: rules.clone(),
            incarnation: AtomicU64::new(Incarnation::UNKNOWN.to_bits()),
            dead: Mutex::default(),
            gaps: Gaps::default(),
        };
        link.check().await?;
        if link.connection.is_in_cluster() {
            link.gaps.read(&link.connection).await?;
        }
        Ok(link)
    }

    /// Puts an invalidation that the server has acknowledged in the journal, if there is one.
    ///
    /// It fails if the link has ended, because the next link may reach another server, and may have
    /// read the journal already.
    pub(crate) fn record(
        &self,
        kind: Kind,
        keys: impl IntoIterator<Item = Bytes>,
    ) -> Result<(), Error> {
        if let Some(journal) = &self.rules.journal {
            journal.note(&self.primary(), kind, keys);
        }
        self.connection.still_open()
    }

    /// Like [`record`](Self::record), for an invalidation whose keys are unknown.
    pub(crate) fn record_clear(&self) -> Result<(), Error> {
        if let Some(journal) = &self.rules.journal {
            journal.note_clear(&self.primary());
        }
        self.connection.still_open()
    }

    pub(super) fn primary(&self) -> Primary {
        (self.connection.address().clone(), self.incarnation())
    }

    /// Whether the two links are meant for the same primary, but reach different servers.
    pub(super) fn is_rival_of(&self, other: &Self) -> bool {
        if self.connection.address() != other.connection.address() {
            return self.rules.follows_sentinels();
        }
        let run_ids = self.run_id.as_ref().zip(other.run_id.as_ref());
        self.incarnation() != other.incarnation() || run_ids.is_some_and(|(own, its)| own != its)
    }

    pub(crate) fn prefix(&self) -> &Prefix {
        &self.rules.prefix
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.connection
    }

    /// The server's incarnation, or `None` if the user has opted out of knowing.
    pub(crate) fn incarnation(&self) -> Option<Incarnation> {
        let bits = self.incarnation.load(Ordering::Acquire);
        self.rules.detect_rollbacks.then(|| Incarnation::from_bits(bits))
    }

    /// The incarnation that new fences for this server carry.
    pub(crate) fn minter(&self) -> Incarnation {
        self.incarnation().unwrap_or(Incarnation::UNKNOWN)
    }

    /// Whether `fence` was minted for the server as it runs now.
    pub(crate) async fn is_current(&self, fence: Fence) -> Result<bool, Error> {
        let met = Incarnation::of_fence(fence);
        if self.incarnation().is_none_or(|known| known == met) {
            return Ok(true);
        }
        Box::pin(self.has_become(met)).await
    }

    /// Checks that the server answers and is a primary, and brings it up to date.
    pub(super) async fn check(&self) -> Result<(), Error> {
        // First, so that no error advises opting out of rollback detection on such a proxy.
        if self.may_shard.load(Ordering::Relaxed) {
            let ruled_out = sharding::rule_out(&self.connection, self.prefix()).await?;
            self.may_shard.store(!ruled_out, Ordering::Relaxed);
        }
        // A caller that is no longer polled can hold the lock for ever.
        let asking = self.connection.in_time(self.dead.lock().map(Ok)).await?;
        self.identify().await?;
        drop(asking);
        if self.gaps.any() {
            self.gaps.read(&self.connection).await?;
        }
        match &self.rules.journal {
            Some(journal) => journal.repeat(&self.connection, self.primary()).await,
            None => Ok(()),
        }
    }

    /// The id also changes under an open connection, when a first replica attaches.
    async fn has_become(&self, met: Incarnation) -> Result<bool, Error> {
        let mut dead = self.dead.lock().await;
        if self.incarnation() != Some(met) && !dead.contains(&met) {
            self.identify().await?;
            if self.incarnation() != Some(met) {
                dead.truncate(REMEMBERED - 1);
                dead.push_front(met);
            }
        }
        Ok(self.incarnation() == Some(met))
    }

    /// After an error the connection is closed.
    async fn identify(&self) -> Result<(), Error> {
        let is_primary = match self.rules.detect_rollbacks {
            true => self.read_info().await,
            // No ACL can forbid HELLO. A proxy that does not know it hides its replicas itself.
            false => (self.connection.request(Command::new("HELLO")).await)
                .map(|hello| hello.field("role").is_none_or(|role| role == "master")),
        };
        let error = match is_primary {
            Ok(true) => return Ok(()),
            Ok(false) => {
                let address = self.connection.address();
                let cure = match self.connection.is_in_cluster() {
                    true => ", which a redis-cluster:// URL finds",
                    false => "",
                };
                let message =
                    format!("Redis at {address} is a replica; only a primary is used{cure}");
                Error::new(ErrorKind::Store, message)
            }
            Err(error) => error,
        };
        Err(self.connection.close(error))
    }

    async fn read_info(&self) -> Result<bool, Error> {
        const NEEDED: &str = "cascache needs master_replid from `INFO replication` to notice a \
            restart or failover that brings invalidated values back. Use a server that \
            reports it, or accept that risk with detect_rollbacks(false)";
        let info = match self.connection.request(Command::new("INFO").arg("replication")).await? {
            Reply::Refused(refusal) if refusal.is_lasting() => {
                return Err(Error::with_source(ErrorKind::Config, NEEDED, refusal));
            }
            Reply::Refused(refusal) => return Err(Error::store("Redis refused INFO", refusal)),
            info => info,
        };
        let field = |name| info_field(&info, name);
        // A replica reports its primary's id, which says nothing of the data that it holds.
        if field("role:").is_some_and(|role| role != "master") {
            return Ok(false);
        }
        // An id of zeros is a placeholder, which no restart changes.
        let id = field("master_replid:").filter(|id| id.bytes().any(|digit| digit != b'0'));
        let id = id.ok_or_else(|| Error::config(NEEDED))?;
        self.incarnation.store(Incarnation::of_primary(id).to_bits(), Ordering::Release);
        Ok(true)
    }
}

/// `None` if the server forbids `INFO` or reports no id.
async fn read_run_id(connection: &Connection) -> Result<Option<String>, Error> {
    let info = connection.request(Command::new("INFO").arg("server")).await?;
    Ok(info_field(&info, "run_id:").map(str::to_owned))
}

fn info_field<'a>(info: &'a Reply, name: &str) -> Option<&'a str> {
    info.text()?.lines().find_map(|line| line.strip_prefix(name))
}
