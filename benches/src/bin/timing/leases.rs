//! What leases cost a writer.

use std::{
    convert::Infallible,
    ops::Range,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use cascache::Cache;
use cascache_benches::{
    callers::one_thread,
    measure::{Plan, Side, confirm},
    plain::Plain,
    product::{Size, Value, builder, product},
    replica::{LEASE, await_lease, connect},
    statistics::{Summary, quantile},
    table::{Goal, Table, Target, verdict},
    units::{digits, size, time},
};
use cascache_servers::Redis;
use tokio::runtime::{Builder, Runtime};

const REPLICAS: usize = 3;
/// The fleets whose traffic is counted, and the one that the others are set against.
const FLEETS: [usize; 3] = [3, 10, 100];
const BASE_FLEET: usize = 1;
const KEY: &str = "0";
/// How many invalidations follow the one that meets a dead replica.
const LATER: usize = 100;

/// A near cache with a thread and connections of its own. Dropping it ends the runtime first, so
/// it dies as a process would, without giving up its lease.
struct Replica {
    runtime: Runtime,
    cache: Cache<Value>,
}

impl Replica {
    fn start(redis: &Redis) -> Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let options = builder("product").near_cache(100);
        let cache = runtime.block_on(connect(&redis.url(), options, Some(LEASE)))?;
        runtime.block_on(await_lease(&cache))?;
        Ok(Self { runtime, cache })
    }

    /// Takes `version` into the near cache, and fails if an older one is still there.
    fn hold(&self, version: u32) -> Result<()> {
        let load = || async { Ok::<_, Infallible>(product(0, version, Size::Small)) };
        let found = self.runtime.block_on(self.cache.get_or_load(KEY, load))?;
        confirm("versions", found.version.into(), version.into())
    }
}

/// A writer that has no near cache, and the replicas that it waits for.
struct Service {
    replicas: Vec<Replica>,
    runtime: Runtime,
    writer: Cache<Value>,
    version: u32,
}

impl Service {
    fn start(redis: &Redis) -> Result<Self> {
        let replicas = (0..REPLICAS).map(|_| Replica::start(redis)).collect::<Result<_>>()?;
        let runtime = one_thread()?;
        let writer = runtime.block_on(connect(&redis.url(), builder("product"), Some(LEASE)))?;
        let mut service = Self { replicas, runtime, writer, version: 0 };
        // In a new namespace no invalidation returns during the first lease length.
        service.invalidate()?;
        Ok(service)
    }

    /// How long it takes to invalidate a key that every replica holds.
    fn invalidate(&mut self) -> Result<Duration> {
        self.replicas.iter().try_for_each(|replica| replica.hold(self.version))?;
        self.version += 1;
        timed(&self.runtime, async { Ok(self.writer.invalidate(KEY).await?) })
    }
}

pub(crate) fn healthy(plan: &Plan) -> Result<Table> {
    let (redis, runtime) = (Redis::start(), one_thread()?);
    let mut service = Service::start(&redis)?;
    let plain = runtime.block_on(Plain::connect(&redis.url(), "plain"))?;
    let (value, before) = (product(0, 0, Size::Small), service.writer.stats());
    let [ours, theirs] = plan.interleave([
        by_median(format!("invalidate, {REPLICAS} leased replicas"), || service.invalidate()),
        by_median("plain `DEL`", || {
            runtime.block_on(plain.set(KEY, &value))?;
            timed(&runtime, plain.delete(KEY))
        }),
    ])?;
    let after = service.writer.stats();
    confirm("waits for replicas", after.lease_waits - before.lease_waits, ours.calls)?;
    confirm("waits for a lapsed lease", after.lapsed_lease_waits - before.lapsed_lease_waits, 0)?;
    let mut table = Table::of_comparisons();
    table.compare(&ours, &theirs, Goal::Time(Target::AtMost(10.0)));
    Ok(table)
}

pub(crate) fn traffic(plan: &Plan) -> Result<Table> {
    let calls = if plan.quick { 10 } else { 500 };
    let costs = FLEETS.iter().map(|&replicas| fleet_cost(replicas, calls));
    let costs = costs.collect::<Result<Vec<_>>>()?;
    let mut table = Table::new(&[
        "leased replicas",
        "median invalidate",
        "bytes that Redis sends for it",
        &format!("against {} replicas", FLEETS[BASE_FLEET]),
    ]);
    for (replicas, (nanos, bytes)) in FLEETS.iter().zip(&costs) {
        let ratio = format!("{}x bytes", digits(bytes / costs[BASE_FLEET].1));
        table.row(&[replicas, &time(*nanos), &size(*bytes), &ratio]);
    }
    Ok(table)
}

/// The median time of an invalidation, and its share of all that Redis sends meanwhile.
fn fleet_cost(replicas: usize, calls: u64) -> Result<(f64, f64)> {
    let redis = Redis::start();
    let sent = || -> Result<f64> {
        Ok(redis.info("total_net_output_bytes").context("Redis counts no bytes")?.parse()?)
    };
    let runtime = Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let (url, mut fleet) = (redis.url(), Vec::new());
    for _ in 0..replicas {
        let cache =
            runtime.block_on(connect(&url, builder("product").near_cache(100), Some(LEASE)))?;
        runtime.block_on(await_lease(&cache))?;
        fleet.push(cache);
    }
    let writer = runtime.block_on(connect(&url, builder("product"), Some(LEASE)))?;
    let invalidate = || timed(&runtime, async { Ok(writer.invalidate(KEY).await?) });
    // This one waits for the new epoch, and everyone has subscribed by the next.
    invalidate()?;
    invalidate()?;

    // Each reading also counts the reply to the one before it.
    let (waits, earlier, before) = (writer.stats().lease_waits, sent()?, sent()?);
    let times = (0..calls).map(|_| Ok(invalidate()?.as_nanos() as f64));
    let times = times.collect::<Result<Vec<_>>>()?;
    let bytes = (sent()? - before - (before - earlier)) / calls as f64;
    confirm("waits for replicas", writer.stats().lease_waits - waits, calls)?;
    confirm("lost leases", fleet.iter().map(|cache| cache.stats().leases_lost).sum(), 0)?;
    Ok((Summary::of(times).median, bytes))
}

pub(crate) fn dead(plan: &Plan) -> Result<Table> {
    let redis = Redis::start();
    let mut service = Service::start(&redis)?;
    let deaths = if plan.quick { 1 } else { 7 };
    let (before, mut first, mut later) = (service.writer.stats(), Vec::new(), Vec::new());
    for _ in 0..deaths {
        // Its lease is new, so this is about the longest wait.
        drop(Replica::start(&redis)?);
        first.push(service.invalidate()?.as_nanos() as f64);
        for _ in 0..LATER {
            later.push(service.invalidate()?.as_nanos() as f64);
        }
    }
    let lapsed = service.writer.stats().lapsed_lease_waits - before.lapsed_lease_waits;
    ensure!(lapsed >= deaths, "the case is void: a dead replica had no lease to wait for");

    let (first, lease) = (Summary::of(first), LEASE.as_nanos() as f64);
    let mut table = Table::new(&[
        "lease",
        "first invalidate after a replica dies",
        &format!("slowest of the next {LATER}"),
        "delays per death",
        "target",
        "holds",
    ]);
    table.row(&[
        &time(lease),
        &first.show(time),
        &time(quantile(&mut later, 1.0)),
        &(lapsed as f64 / deaths as f64),
        &"one lease (+1% for timers), once",
        &verdict(first.median <= 1.01 * lease && lapsed == deaths),
    ]);
    Ok(table)
}

fn timed(runtime: &Runtime, call: impl Future<Output = Result<()>>) -> Result<Duration> {
    let started = Instant::now();
    runtime.block_on(call).map(|()| started.elapsed())
}

/// A side whose figure for a round is its median call.
fn by_median<'a>(
    name: impl Into<String>,
    mut call: impl FnMut() -> Result<Duration> + 'a,
) -> Side<'a> {
    Side::new(name, 1, move |steps: Range<usize>| {
        let times = steps.clone().map(|_| Ok(call()?.as_secs_f64())).collect::<Result<Vec<_>>>()?;
        Ok(Duration::from_secs_f64(Summary::of(times).median * steps.len() as f64))
    })
}
