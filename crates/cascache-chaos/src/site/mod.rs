//! The Redis servers under a fleet.

mod cluster;

use cascache::core::Namespace;
use cascache_servers::{Redis, RedisSentinel};
use clap::ValueEnum;

use self::cluster::Cluster;
use crate::{replica::NAMESPACE, wait::until};

/// A way to run Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Deployment {
    /// One server.
    Standalone,
    /// A primary, a replica and a sentinel.
    Sentinel,
    /// Three primaries, and a replica of one.
    Cluster,
}

#[derive(Debug)]
pub(crate) enum Site {
    Standalone(Redis),
    Sentinel(RedisSentinel),
    Cluster(Cluster),
}

fn namespace() -> Namespace {
    Namespace::new(NAMESPACE).expect("the namespace is valid")
}

pub(crate) fn lease_key() -> String {
    format!("{}~", namespace().prefix())
}

pub(crate) fn row_key(row: usize) -> String {
    namespace().entry(&row.to_string()).expect("the key is valid").as_str().to_owned()
}

impl Site {
    pub(crate) fn start(deployment: Deployment) -> Self {
        match deployment {
            Deployment::Standalone => Self::Standalone(Redis::start()),
            Deployment::Sentinel => Self::Sentinel(RedisSentinel::start()),
            Deployment::Cluster => Self::Cluster(Cluster::start(&lease_key())),
        }
    }

    pub(crate) fn url(&self) -> String {
        match self {
            Self::Standalone(server) => server.url(),
            Self::Sentinel(group) => group.url(),
            Self::Cluster(cluster) => cluster.servers.url(),
        }
    }

    pub(crate) fn primaries(&self) -> Vec<&Redis> {
        match self {
            Self::Standalone(server) => vec![server],
            Self::Sentinel(group) => vec![&group.servers[group.primary()]],
            Self::Cluster(cluster) => cluster.primaries().collect(),
        }
    }

    /// Runs a command on every primary.
    pub(crate) fn command(&self, words: &[&str]) {
        for primary in self.primaries() {
            primary.command(words);
        }
    }

    /// The primary that holds the lease state.
    pub(crate) fn lease_server(&mut self) -> &mut Redis {
        match self {
            Self::Standalone(server) => server,
            Self::Sentinel(group) => {
                let primary = group.primary();
                &mut group.servers[primary]
            }
            Self::Cluster(cluster) => cluster.owner_of(&lease_key()),
        }
    }

    /// Removes the lease state, as an eviction would.
    pub(crate) fn evict_leases(&mut self) {
        let removed = self.lease_server().command(&["DEL", &lease_key()]).text();
        assert_eq!(removed, "1", "there is no lease state under {}", lease_key());
    }

    /// Keeps the standby from hearing of any later write.
    pub(crate) fn strand_standby(&mut self) {
        let (primary, standby) = match self {
            Self::Standalone(_) => panic!("a standalone server has no standby"),
            Self::Sentinel(group) => {
                (&group.servers[group.primary()], &group.servers[1 - group.primary()])
            }
            Self::Cluster(cluster) => cluster.pair(),
        };
        // With a user that the primary does not know, the standby cannot connect again.
        standby.command(&["CONFIG", "SET", "masteruser", "stranded", "masterauth", "stranded"]);
        primary.command(&["CLIENT", "KILL", "TYPE", "replica"]);
    }

    /// Kills the standby's primary, and brings it back as the new standby.
    pub(crate) fn fail_over(&mut self) {
        let promoted = match self {
            Self::Standalone(_) => panic!("a standalone server cannot fail over"),
            Self::Sentinel(group) => fail_over_group(group),
            Self::Cluster(cluster) => cluster.fail_over(),
        };
        promoted.command(&["CONFIG", "SET", "masteruser", "", "masterauth", ""]);
        // A sentinel makes it save its settings, and a later restart would bring the user back.
        promoted.command(&["CONFIG", "REWRITE"]);
    }

    /// Moves the slot of `key` to another primary.
    pub(crate) fn migrate(&mut self, key: &str) {
        let Self::Cluster(cluster) = self else { panic!("only a cluster has slots") };
        cluster.migrate(key);
    }
}

fn fail_over_group(group: &mut RedisSentinel) -> &Redis {
    let old = group.primary();
    group.kill_primary();
    group.servers[old].restart();
    group.servers[old].replicate(&group.servers[1 - old]);
    until("the sentinel knows the new standby", || {
        let replicas = group.sentinels[0].command(&["SENTINEL", "REPLICAS", "main"]);
        replicas.text().contains("master-link-status\nok")
    });
    &group.servers[1 - old]
}
