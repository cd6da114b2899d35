//! The servers and the replica processes of one contender.

use std::{
    env,
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use cascache_benches::callers::one_thread;
use cascache_servers::{Postgres, Redis};
use clap::ValueEnum;
use rustix::process::{Pid, Signal, kill_process};

use crate::{
    protocol::{Contender, Load, Log, Order, REPLICAS, now, receive, send},
    service::create_table,
    turn::{Ledgers, Turn},
};

/// Time for every replica to get its order before the first request is due.
const NOTICE_NANOS: u64 = 30_000_000;
/// Writes too, so that statements are prepared and a new namespace's first lease length has passed.
const WARM_UP: Load = Load { rate: 5000, millis: 1500, load_delay: Duration::ZERO };

/// It shares no server with another fleet, and so no row, key, trigger or log.
pub(crate) struct Fleet {
    pub(crate) contender: Contender,
    replicas: Vec<Child>,
    /// They last from turn to turn, as a stale entry can.
    ledgers: Ledgers,
    turns: u64,
    _servers: (Postgres, Redis),
}

impl Fleet {
    /// Starts the servers and the replicas, and waits until their caches are warm.
    pub(crate) fn start(contender: Contender) -> Result<Self> {
        let servers = (Postgres::start(), Redis::start());
        let (postgres, redis) = (servers.0.url(), servers.1.url());
        one_thread()?.block_on(create_table(&postgres, contender))?;
        let name = contender.to_possible_value().context("a contender has no name")?;
        let (replicas, ledgers) = Default::default();
        let mut fleet = Self { contender, replicas, ledgers, turns: 0, _servers: servers };
        for index in 0..REPLICAS {
            let mut command = Command::new(env::current_exe()?);
            command.args(["replica", name.get_name(), &index.to_string(), &postgres, &redis]);
            fleet.replicas.push(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
        }
        fleet.logs()?;
        fleet.offer(WARM_UP)?;
        Ok(fleet)
    }

    /// Runs `load`. A fleet's nth turn has the same requests for every contender.
    pub(crate) fn offer(&mut self, load: Load) -> Result<Turn> {
        self.turns += 1;
        self.signal_followers(Signal::CONT)?;
        let order = Order { load, start: now() + NOTICE_NANOS, seed: self.turns };
        for replica in &mut self.replicas {
            send(replica.stdin.as_mut().context("a replica has no input")?, &order)?;
        }
        let logs = self.logs()?;
        self.signal_followers(Signal::STOP)?;
        if let Some(error) = logs.iter().find_map(|log| log.first_error.as_ref()) {
            eprintln!("{}: {error}", self.contender.name());
        }
        Ok(Turn::of(&order, &logs, &mut self.ledgers))
    }

    /// Replicas whose source polls are suspended between their turns, or they would poll through
    /// the others'. Leased ones must stay awake to keep their near caches, and only renew.
    fn signal_followers(&self, signal: Signal) -> Result<()> {
        let mut followers = self.replicas.iter().filter(|_| self.contender == Contender::Source);
        Ok(followers.try_for_each(|replica| kill_process(Pid::from_child(replica), signal))?)
    }

    fn logs(&mut self) -> Result<Vec<Log>> {
        let log = |replica: &mut Child| {
            let pipe = replica.stdout.as_mut().context("a replica has no output")?;
            receive(pipe)?.context("a replica has exited")
        };
        self.replicas.iter_mut().map(log).collect()
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for replica in &mut self.replicas {
            _ = replica.kill();
            _ = replica.wait();
        }
    }
}
