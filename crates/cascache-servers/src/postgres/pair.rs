//! A PostgreSQL primary with a streaming standby.

use std::mem;

use crate::{Flow, Postgres, Proxy};

/// Whether the primary's commits wait for the standby.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replication {
    /// They wait, unless their session's `synchronous_commit` says otherwise.
    Synchronous,
    /// They do not.
    Asynchronous,
}

/// A primary, a standby, and a link between them that can be cut.
#[derive(Debug)]
pub struct PostgresPair {
    /// The server that takes writes.
    pub primary: Postgres,
    /// The server that follows it, and answers reads.
    pub standby: Postgres,
    link: Proxy,
    replication: Replication,
}

impl PostgresPair {
    /// Starts both, and waits until the standby streams.
    pub fn start(replication: Replication) -> Self {
        Self::around(Postgres::start(), replication)
    }

    /// Gives `primary` a new standby, and waits until it streams.
    pub fn around(primary: Postgres, replication: Replication) -> Self {
        if replication == Replication::Synchronous {
            // The standby copies the setting, and so has it after a switchover.
            primary.set("synchronous_standby_names", "walreceiver");
        }
        let link = Proxy::start(primary.port());
        let standby = primary.start_standby(link.port());
        let pair = Self { primary, standby, link, replication };
        pair.wait_until_streaming();
        pair
    }

    /// Waits until the standby's readers see all that the primary has committed.
    pub fn catch_up(&self) {
        let end = self.primary.query("SELECT pg_current_wal_flush_lsn()");
        self.standby.wait_until(&format!("pg_last_wal_replay_lsn() >= '{end}'"));
    }

    /// Keeps the primary's log from the standby. Clients still reach both.
    pub fn cut_off(&self) {
        self.link.set(Flow::Closed);
    }

    /// Ends [`cut_off`](Self::cut_off), and waits until the standby streams.
    pub fn reconnect(&self) {
        self.link.set(Flow::Open);
        self.wait_until_streaming();
    }

    /// Crashes the primary, and returns the standby as a primary that waits for no other server.
    pub fn fail_over(mut self) -> Postgres {
        self.primary.kill();
        self.standby.set("synchronous_standby_names", "");
        self.standby.promote();
        self.standby
    }

    /// Swaps the roles with no commit lost. Each server keeps its port.
    pub fn switch_over(&mut self) {
        self.primary.shut_down();
        self.standby.promote();
        mem::swap(&mut self.primary, &mut self.standby);
        self.link = Proxy::start(self.primary.port());
        self.standby.restart_following(self.link.port());
        self.wait_until_streaming();
    }

    fn wait_until_streaming(&self) {
        let mode = match self.replication {
            Replication::Synchronous => "sync",
            Replication::Asynchronous => "async",
        };
        self.primary.wait_until(&format!(
            "EXISTS (SELECT FROM pg_stat_replication \
             WHERE state = 'streaming' AND sync_state = '{mode}')"
        ));
    }
}
