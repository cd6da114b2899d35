//! An empty cache in front of a slow source with few connections.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use cascache::{BatchLoader, LoadingCache};
use cascache_benches::{
    callers::one_thread,
    leak,
    measure::Plan,
    product::{Catalogue, Size, Value, builder},
    table::{Table, verdict},
    units::{count, percent, rate},
};
use futures_util::future::try_join_all;
use tokio::{
    sync::Semaphore,
    time::{Instant, MissedTickBehavior, interval, sleep},
};

const PRODUCTS: usize = 10_000;
const PAGE: usize = 10;
const AGED: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy)]
struct Case {
    callers: usize,
    connections: usize,
    latency_millis: u64,
    ttl_seconds: u64,
    /// The hit rate that the Go library cachex reports.
    target: f64,
}

const CASES: [Case; 4] = [
    Case { callers: 600, connections: 100, latency_millis: 90, ttl_seconds: 1, target: 0.9981 },
    Case { callers: 100, connections: 20, latency_millis: 85, ttl_seconds: 5, target: 0.9961 },
    Case { callers: 100, connections: 13, latency_millis: 125, ttl_seconds: 10, target: 0.9859 },
    Case { callers: 100, connections: 8, latency_millis: 190, ttl_seconds: 20, target: 0.9401 },
];
const CASE_TITLE: &str = "callers / connections / latency / TTL";

/// How callers read, and how the cache loads.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Keys,
    Pages,
    BatchedPages,
}

struct Source {
    catalogue: Catalogue,
    pool: Semaphore,
    latency: Duration,
    queries: AtomicUsize,
}

struct Outcome {
    keys_read: usize,
    errors: usize,
    queries: usize,
    /// The share of keys that waited for no load.
    unwaited: f64,
    seconds: f64,
}

pub(crate) fn single_keys(plan: &Plan) -> Result<Table> {
    let mut table = Table::new(&[
        CASE_TITLE, "reads", "queries", "no wait", "errors", "hit rate", "cachex", "holds",
    ]);
    for case in CASES {
        let outcome = case.run(plan, Mode::Keys)?;
        let Outcome { errors, .. } = outcome;
        table.row(&[
            &case.name(),
            &outcome.rate(),
            &count(outcome.queries),
            &percent(outcome.unwaited),
            &count(errors),
            &percent(outcome.hit_rate()),
            &percent(case.target),
            // The targets are for the full length.
            &if plan.quick {
                ""
            } else {
                verdict(outcome.hit_rate() >= case.target && errors == 0)
            },
        ]);
    }
    Ok(table)
}

pub(crate) fn pages(plan: &Plan) -> Result<Table> {
    let mut table = Table::new(&[
        CASE_TITLE,
        "loader",
        "keys read",
        "queries",
        "no wait",
        "errors",
        "hit rate",
    ]);
    for case in CASES {
        let (single, batched) = thread::scope(|scope| {
            let batched = scope.spawn(|| case.run(plan, Mode::BatchedPages));
            (case.run(plan, Mode::Pages), batched.join().map_err(|_| anyhow!("a caller panicked")))
        });
        for (loader, outcome) in [("one key", single?), ("batch", batched??)] {
            table.row(&[
                &case.name(),
                &loader,
                &outcome.rate(),
                &count(outcome.queries),
                &percent(outcome.unwaited),
                &count(outcome.errors),
                &percent(outcome.hit_rate()),
            ]);
        }
    }
    Ok(table)
}

impl Case {
    fn name(self) -> String {
        let Self { callers, connections, latency_millis, ttl_seconds, .. } = self;
        format!("{callers} / {connections} / {latency_millis} ms / {ttl_seconds} s")
    }

    fn run(self, plan: &Plan, mode: Mode) -> Result<Outcome> {
        let source = leak(Source {
            catalogue: Catalogue::new(PRODUCTS, Size::Small),
            pool: Semaphore::new(self.connections),
            latency: Duration::from_millis(self.latency_millis),
            queries: AtomicUsize::new(0),
        });
        let ttl = Duration::from_secs(self.ttl_seconds);
        let options = builder("product").ttl(ttl).serve_stale(AGED);
        let cache = options.negative_ttl(ttl).negative_serve_stale(AGED).in_memory(PRODUCTS)?;
        let cache = match mode {
            Mode::BatchedPages => cache.with_loader(BatchLoader::new(|keys| source.query(keys))),
            Mode::Keys | Mode::Pages => cache.with_loader(async |key| {
                source.query(vec![key]).await.map(|mut rows| rows.pop().map(|(_, value)| value))
            }),
        };

        one_thread()?.block_on(async {
            let started = Instant::now();
            let end = started + Duration::from_secs(if plan.quick { 1 } else { 10 });
            let spawn = |seed| tokio::spawn(caller(cache.clone(), mode, seed as u64, end));
            let tallies = try_join_all((0..self.callers).map(spawn)).await?;
            let (mut keys_read, mut errors) = (0, 0);
            for tally in tallies {
                let (read, failed) = tally?;
                (keys_read, errors) = (keys_read + read, errors + failed);
            }
            let (queries, unwaited) = (source.queries.load(Relaxed), cache.stats().hit_ratio());
            let seconds = started.elapsed().as_secs_f64();
            Ok(Outcome { keys_read, errors, queries, unwaited, seconds })
        })
    }
}

/// Reads until `end`, and returns how many keys it read and how many calls failed.
async fn caller(
    cache: LoadingCache<Value>,
    mode: Mode,
    seed: u64,
    end: Instant,
) -> Result<(usize, usize)> {
    let len = if mode == Mode::Keys { 1 } else { PAGE };
    let (mut random, mut keys_read, mut errors) = (fastrand::Rng::with_seed(seed), 0, 0);
    // tokio rounds a sleep up to the next tick, so a sleep of 1 ms would pause for 2.
    let mut pause = interval(Duration::from_millis(len as u64));
    pause.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut ids = Vec::with_capacity(len);
    while Instant::now() < end {
        pause.tick().await;
        ids.clear();
        while ids.len() < len {
            let id = pick(&mut random);
            ids.extend((!ids.contains(&id)).then_some(id));
        }
        let found = match ids[..] {
            [id] => cache.get(&id.to_string()).await.map(|found| found.iter().count()),
            _ => {
                let keys: Vec<_> = ids.iter().map(ToString::to_string).collect();
                cache.get_many(&keys).await.map(|found| found.len())
            }
        };
        let present = ids.iter().filter(|&&id| id < PRODUCTS).count();
        match found {
            Ok(found) => ensure!(found == present, "a read of {ids:?} found {found} products"),
            Err(_) => errors += 1,
        }
        keys_read += len;
    }
    Ok((keys_read, errors))
}

fn pick(random: &mut fastrand::Rng) -> usize {
    match random.u8(..100) {
        0..80 => random.usize(..20),
        80..95 => random.usize(20..200),
        95..99 => random.usize(200..1000),
        _ => PRODUCTS + random.usize(..50),
    }
}

impl Source {
    /// One query, which takes as long for any number of keys.
    async fn query(&self, keys: Vec<String>) -> Result<Vec<(String, Value)>, Infallible> {
        let _connection = self.pool.acquire().await;
        self.queries.fetch_add(1, Relaxed);
        sleep(self.latency).await;
        let row = |key: String| {
            let value = self.catalogue.values.get(key.parse::<usize>().ok()?)?;
            Some((key, value.clone()))
        };
        Ok(keys.into_iter().filter_map(row).collect())
    }
}

impl Outcome {
    fn hit_rate(&self) -> f64 {
        1.0 - self.queries as f64 / self.keys_read as f64
    }

    fn rate(&self) -> String {
        rate(self.keys_read as f64 / self.seconds)
    }
}
