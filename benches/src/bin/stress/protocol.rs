//! What the parent and its replicas tell each other over pipes.

use std::{
    io::{Read, Write},
    time::Duration,
};

use anyhow::Result;
use clap::ValueEnum;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub(crate) const REPLICAS: u64 = 5;
/// Each turn begins with this much load whose latency is not measured, since its fleet was idle.
pub(crate) const LEAD_IN_MILLIS: u64 = 100;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Contender {
    Plain,
    Redis,
    Leased,
    Source,
    Strict,
}

/// A replica's command line.
#[derive(clap::Args)]
pub(crate) struct Setup {
    pub(crate) contender: Contender,
    pub(crate) index: u64,
    pub(crate) postgres: String,
    pub(crate) redis: String,
}

/// What the whole service is offered.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(crate) struct Load {
    pub(crate) rate: u64,
    /// For how long, after the lead-in.
    pub(crate) millis: u64,
    pub(crate) load_delay: Duration,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Order {
    pub(crate) load: Load,
    pub(crate) start: u64,
    pub(crate) seed: u64,
}

/// A replica's answer to an order.
#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Log {
    /// Each is sighted when it began.
    pub(crate) reads: Vec<Served>,
    /// Each is sighted when it had returned.
    pub(crate) writes: Vec<Served>,
    /// Each time that the database showed a version to be committed.
    pub(crate) commits: Vec<Sighting>,
    /// Requests that met a full backlog.
    pub(crate) shed: usize,
    pub(crate) errors: usize,
    pub(crate) first_error: Option<String>,
    pub(crate) queries: usize,
    pub(crate) finished: u64,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Served {
    pub(crate) sighting: Sighting,
    /// From when the request was due, unless that was in the lead-in.
    pub(crate) nanos: Option<u64>,
}

/// One version of one product at one moment.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(crate) struct Sighting {
    pub(crate) id: u32,
    pub(crate) version: u32,
    pub(crate) at: u64,
}

impl Contender {
    pub(crate) const ALL: [Self; 5] =
        [Self::Plain, Self::Redis, Self::Leased, Self::Source, Self::Strict];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Plain => "cache-aside",
            Self::Redis => "cascache on Redis",
            Self::Leased => "cascache, leased",
            Self::Source => "cascache, `SqlSource`",
            Self::Strict => "cascache, strict, in memory",
        }
    }
}

/// Nanoseconds on the monotonic clock, which all processes share. An `Instant` cannot be sent.
pub(crate) fn now() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

pub(crate) fn send(pipe: &mut impl Write, message: &impl Serialize) -> Result<()> {
    let bytes = postcard::to_stdvec(message)?;
    pipe.write_all(&u32::try_from(bytes.len())?.to_be_bytes())?;
    pipe.write_all(&bytes)?;
    Ok(pipe.flush()?)
}

/// `None` once the other end has closed the pipe.
pub(crate) fn receive<T: DeserializeOwned>(pipe: &mut impl Read) -> Result<Option<T>> {
    let mut len = [0; 4];
    if pipe.read_exact(&mut len).is_err() {
        return Ok(None);
    }
    let mut bytes = vec![0; u32::from_be_bytes(len) as usize];
    pipe.read_exact(&mut bytes)?;
    Ok(Some(postcard::from_bytes(&bytes)?))
}
