//! The replica processes of one contender.

use std::{
    env,
    process::{Child, Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use cascache_benches::{
    callers::one_thread,
    ledger::{Ledger, Sighting},
    units::{count, rate, time},
};
use clap::ValueEnum;

use crate::{
    protocol::{Contender, Load, Log, Order, REPLICAS, now, receive, send},
    report::Outcome,
    service::create_table,
};

/// Time for every replica to get its order before the first request is due.
const NOTICE_NANOS: u64 = 100_000_000;
/// Writes too, so that statements are prepared and a new namespace's first lease length has passed.
const WARM_UP: Load = Load { rate: 5000, seconds: 2, load_delay: Duration::ZERO };

pub(crate) struct Fleet {
    contender: Contender,
    replicas: Vec<Child>,
    /// Those of earlier runs too, since a stale entry can outlive a run.
    writes: Vec<Sighting>,
    runs: u64,
}

impl Fleet {
    /// Starts the replicas, and waits until their caches are warm.
    pub(crate) fn start(contender: Contender, postgres: &str, redis: &str) -> Result<Self> {
        one_thread()?.block_on(create_table(postgres))?;
        let name = contender.to_possible_value().context("a contender has no name")?;
        let mut fleet = Self { contender, replicas: Vec::new(), writes: Vec::new(), runs: 0 };
        for index in 0..REPLICAS {
            let mut command = Command::new(env::current_exe()?);
            command.args(["replica", name.get_name(), &index.to_string(), postgres, redis]);
            fleet.replicas.push(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
        }
        fleet.logs()?;
        fleet.offer(WARM_UP)?;
        Ok(fleet)
    }

    /// Runs `load`. A fleet's nth run has the same requests for every contender.
    pub(crate) fn offer(&mut self, load: Load) -> Result<Outcome> {
        self.runs += 1;
        let order = Order { load, start: now() + NOTICE_NANOS, seed: self.runs };
        for replica in &mut self.replicas {
            send(replica.stdin.as_mut().context("a replica has no input")?, &order)?;
        }
        let logs = self.logs()?;
        self.writes.extend(logs.iter().flat_map(|log| &log.writes).map(|write| write.sighting));
        let outcome = Outcome::of(&order, &logs, &Ledger::new(self.writes.iter().copied()));
        eprintln!(
            "{} at {}: p99 {}, {} failed",
            self.contender.name(),
            rate(load.rate as f64),
            time(outcome.p99),
            count(outcome.failed)
        );
        if let Some(error) = logs.iter().find_map(|log| log.first_error.as_ref()) {
            eprintln!("  the first error: {error}");
        }
        Ok(outcome)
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
