//! Single keys on Redis.

use std::{hint::black_box, time::Duration};

use anyhow::{Context, Result, ensure};
use cascache::{Cache, CacheBuilder, codec::Utf8, redis::RedisStore};
use cascache_benches::{
    callers::{Latencies, one_thread, tasks, threads},
    leak,
    measure::{Plan, Side, confirm},
    plain::{Plain, RedisRs, decode, encode},
    product::{Catalogue, Size, TTL, Value, builder, expect, product, unwanted_load},
    relay,
    replica::connect,
    table::{Goal, Table, Target},
    units::{digits, several, size},
    zipf::Zipf,
};
use cascache_servers::Redis;
use tokio::runtime::{Builder, Runtime};

/// The callers of a busy service.
const CROWD: usize = 64;
/// How many picks of a key are made ahead, so that neither side is timed on them.
const TRACE: usize = 1 << 16;
const TAGS: [&str; 2] = ["catalogue", "shop:7"];

/// A server of its own, the baseline's client, and the runtime that both sides run on.
pub(crate) struct Bench {
    pub(crate) runtime: Runtime,
    pub(crate) redis: Redis,
    pub(crate) plain: &'static Plain,
    pub(crate) catalogue: &'static Catalogue,
}

impl Bench {
    /// With two workers: services have several, and fred pipelines far worse on one.
    pub(crate) fn start(size: Size) -> Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        let redis = Redis::start();
        let plain = leak(runtime.block_on(Plain::connect(&redis.url(), "product"))?);
        Ok(Self { runtime, redis, plain, catalogue: leak(Catalogue::new(Catalogue::HOT, size)) })
    }

    pub(crate) fn cache(
        &self,
        options: CacheBuilder<Value>,
        lease: Option<Duration>,
    ) -> Result<&'static Cache<Value>> {
        Ok(leak(self.runtime.block_on(connect(&self.redis.url(), options, lease))?))
    }

    pub(crate) fn get(&self, work: &str, cache: &'static Cache<Value>, callers: usize) -> Side<'_> {
        let catalogue = self.catalogue;
        tasks(name(work, callers), &self.runtime, callers, move |number| async move {
            let (id, key) = catalogue.pick(number);
            expect(cache.get(key).await?.as_ref(), id)
        })
    }

    pub(crate) fn plain_get(&self, callers: usize) -> Side<'_> {
        let Self { plain, catalogue, .. } = *self;
        tasks("plain `GET`", &self.runtime, callers, move |number| async move {
            let (id, key) = catalogue.pick(number);
            expect(plain.get(key).await?.as_ref(), id)
        })
    }
}

/// What the tables call `work`.
fn name(work: &str, callers: usize) -> String {
    format!("{work}, {}", several(callers, "caller"))
}

pub(crate) fn hit(plan: &Plan) -> Result<Table> {
    let bench = Bench::start(Size::Small)?;
    let Bench { ref runtime, ref redis, catalogue, .. } = bench;
    let cache = bench.cache(builder("product"), None)?;
    runtime.block_on(catalogue.fill(cache))?;
    runtime.block_on(bench.plain.fill(catalogue))?;
    let mut table = Table::of_comparisons();
    let mut hits = 0;
    for (callers, least) in [(1, 0.95), (16, 0.9), (CROWD, 1.4), (512, 2.8)] {
        let [ours, theirs] =
            plan.interleave([bench.get("Redis `get`", cache, callers), bench.plain_get(callers)])?;
        table.compare(&ours, &theirs, Goal::Rate(Target::AtLeast(least)));
        hits += ours.calls;
    }

    let redis_rs = leak(runtime.block_on(RedisRs::connect(&redis.url(), "product"))?);
    let (zipf, mut random) = (Zipf::new(Catalogue::HOT), fastrand::Rng::with_seed(1));
    let even: &[usize] = (0..TRACE).collect::<Vec<_>>().leak();
    let skewed: &[usize] = (0..TRACE).map(|_| zipf.pick(&mut random)).collect::<Vec<_>>().leak();
    for (keys, trace, least) in [("even", even, 1.1), ("Zipf", skewed, 1.5)] {
        let name = name(&format!("Redis `get`, {keys} keys"), CROWD);
        let [ours, theirs] = plan.interleave([
            tasks(name, runtime, CROWD, move |number| async move {
                let (id, key) = catalogue.pick(trace[number % TRACE]);
                expect(cache.get(key).await?.as_ref(), id)
            }),
            tasks("redis-rs `GET`", runtime, CROWD, move |number| async move {
                let (id, key) = catalogue.pick(trace[number % TRACE]);
                expect(redis_rs.get(key).await?.as_ref(), id)
            }),
        ])?;
        table.compare(&ours, &theirs, Goal::Rate(Target::AtLeast(least)));
        hits += ours.calls;
    }

    let groups = bench.cache(builder("grouped"), None)?;
    for (id, key) in catalogue.keys.iter().enumerate() {
        runtime.block_on(groups.entry(key).tags(TAGS).get_or_load(|| catalogue.load(id)))?;
    }
    let [tagged, untagged] = plan.interleave([
        tasks(name("Redis `get_or_load`, 2 tags", 1), runtime, 1, move |number| async move {
            let (id, key) = catalogue.pick(number);
            expect(Some(&groups.entry(key).tags(TAGS).get_or_load(unwanted_load).await?), id)
        }),
        tasks("no tags", runtime, 1, move |number| async move {
            let (id, key) = catalogue.pick(number);
            expect(Some(&cache.get_or_load(key, unwanted_load).await?), id)
        }),
    ])?;
    table.compare(&tagged, &untagged, Goal::Time(Target::AtMost(1.3)));
    confirm("hits", cache.stats().hits, hits + untagged.calls)?;
    confirm("tagged hits", groups.stats().hits, tagged.calls)?;

    // Both sides above pay for the codec's depth checks, so show what those cost.
    let (runtime, json) = (&one_thread()?, encode(&product(0, 0, Size::Small))?);
    let [ours, bare] = plan.interleave([
        threads("`Json` decode", runtime, 1, async |_| expect(Some(&decode(black_box(&json))?), 0)),
        threads("bare serde_json", runtime, 1, async |_| {
            expect(Some(&serde_json::from_slice(black_box(&json))?), 0)
        }),
    ])?;
    table.compare(&ours, &bare, Goal::Time(Target::None));
    Ok(table)
}

pub(crate) fn relayed(plan: &Plan) -> Result<Table> {
    let bench = Bench::start(Size::Small)?;
    let Bench { ref runtime, ref redis, catalogue, .. } = bench;
    runtime.block_on(catalogue.fill(bench.cache(builder("product"), None)?))?;
    runtime.block_on(bench.plain.fill(catalogue))?;
    let url = relay::start(redis.port(), Duration::from_millis(1))?;
    let cache = leak(runtime.block_on(connect(&url, builder("product"), None))?);
    let plain = leak(runtime.block_on(Plain::connect(&url, "product"))?);

    let [our_times, their_times] = leak(<[Latencies; 2]>::default());
    let name = name("Redis `get`, 1 ms away", CROWD);
    let [ours, theirs] = plan.interleave([
        our_times.tasks(name, runtime, CROWD, move |number| async move {
            let (id, key) = catalogue.pick(number);
            expect(cache.get(key).await?.as_ref(), id)
        }),
        their_times.tasks("plain `GET`", runtime, CROWD, move |number| async move {
            let (id, key) = catalogue.pick(number);
            expect(plain.get(key).await?.as_ref(), id)
        }),
    ])?;
    confirm("hits", cache.stats().hits, ours.calls)?;
    let mut table = Table::of_comparisons();
    for percent in [50, 99] {
        table.compare(
            &our_times.percentile(&ours, percent),
            &their_times.percentile(&theirs, percent),
            Goal::Time(Target::AtMost(1.15)),
        );
    }
    Ok(table)
}

pub(crate) fn large(plan: &Plan) -> Result<Table> {
    const LEN: usize = 500_000;
    let Bench { runtime, redis, .. } = &Bench::start(Size::Small)?;
    let store = runtime.block_on(RedisStore::connect(&redis.url()))?;
    let pages: &Cache<String> = leak(Cache::builder("page").ttl(TTL).build(store, Utf8)?);
    runtime.block_on(pages.put("home", "x".repeat(LEN)))?;
    let sent = || {
        let bytes = redis.info("total_net_output_bytes").context("INFO does not count bytes")?;
        anyhow::Ok(bytes.parse::<f64>()?)
    };

    let before = sent()?;
    let name = name(&format!("Redis `get` of one {} value", size(LEN as f64)), CROWD);
    let [ours] = plan.interleave([tasks(name, runtime, CROWD, move |_| async move {
        let page = pages.get("home").await?;
        ensure!(page.is_some_and(|page| page.len() == LEN), "the read missed the page");
        Ok(())
    })])?;
    confirm("hits", pages.stats().hits, ours.calls)?;
    let bytes = (sent()? - before) / ours.calls as f64 * CROWD as f64;
    let mut table = Table::new(&["work", "from Redis, for one read by each", "copies"]);
    table.row(&[&ours.name, &size(bytes), &digits(bytes / LEN as f64)]);
    Ok(table)
}

pub(crate) fn fill(plan: &Plan) -> Result<Table> {
    let mut table = Table::of_comparisons();
    for (callers, target) in [(1, Target::None), (CROWD, Target::AtLeast(0.8))] {
        let bench = Bench::start(Size::Small)?;
        let Bench { ref runtime, plain, catalogue, .. } = bench;
        let cache = bench.cache(builder("product"), None)?;
        let name = name("Redis miss, fill, invalidate", callers);
        let [ours, theirs] = plan.interleave([
            tasks(name, runtime, callers, move |number| async move {
                let (id, key) = catalogue.pick(number);
                expect(Some(&cache.get_or_load(key, || catalogue.load(id)).await?), id)?;
                Ok(cache.invalidate(key).await?)
            }),
            tasks("plain `GET`, `SET`, `DEL`", runtime, callers, move |number| async move {
                let (id, key) = catalogue.pick(number);
                ensure!(plain.get(key).await?.is_none(), "a read that should miss has hit");
                plain.set(key, &catalogue.load(id).await?).await?;
                plain.delete(key).await
            }),
        ])?;
        let stats = cache.stats();
        confirm("misses", stats.misses, ours.calls)?;
        confirm("stored values", stats.stored, ours.calls)?;
        confirm("invalidations", stats.invalidations, ours.calls)?;
        table.compare(&ours, &theirs, Goal::Rate(target));
    }
    Ok(table)
}
