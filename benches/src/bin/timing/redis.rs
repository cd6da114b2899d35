//! Single keys on Redis.

use std::{hint::black_box, time::Duration};

use anyhow::{Result, ensure};
use cascache::{Cache, CacheBuilder};
use cascache_benches::{
    callers::{one_thread, tasks, threads},
    leak,
    measure::{Plan, Side, confirm},
    plain::{Plain, decode, encode},
    product::{Catalogue, Size, Value, builder, expect, product, unwanted_load},
    replica::connect,
    table::{Goal, Table, Target},
    units::several,
};
use cascache_servers::Redis;
use tokio::runtime::{Builder, Runtime};

/// Callers, and the runtime's worker threads. How well fred pipelines depends on the second.
const CROWDS: [(usize, usize); 3] = [(1, 1), (64, 1), (64, 2)];

/// A server of its own, the baseline's client, and the runtime that both sides run on.
pub(crate) struct Bench {
    pub(crate) runtime: Runtime,
    pub(crate) redis: Redis,
    pub(crate) plain: &'static Plain,
    pub(crate) catalogue: &'static Catalogue,
}

impl Bench {
    /// With one worker, since a lone caller on several is as slow as the workers' luck in waking.
    pub(crate) fn start(size: Size) -> Result<Self> {
        Self::with_workers(size, 1)
    }

    fn with_workers(size: Size, workers: usize) -> Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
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

    /// What the tables call `work`.
    fn name(&self, work: &str, callers: usize) -> String {
        let workers = several(self.runtime.metrics().num_workers(), "worker");
        match callers {
            1 => format!("{work}, 1 caller"),
            _ => format!("{work}, {callers} callers, {workers}"),
        }
    }

    pub(crate) fn get(&self, name: &str, cache: &'static Cache<Value>, callers: usize) -> Side<'_> {
        let (name, catalogue) = (self.name(name, callers), self.catalogue);
        tasks(name, &self.runtime, callers, move |number| async move {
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

pub(crate) fn hit(plan: &Plan) -> Result<Table> {
    let mut table = Table::of_comparisons();
    for (callers, workers) in CROWDS {
        let bench = Bench::with_workers(Size::Small, workers)?;
        let (runtime, catalogue) = (&bench.runtime, bench.catalogue);
        let cache = bench.cache(builder("product"), None)?;
        runtime.block_on(catalogue.fill(cache))?;
        runtime.block_on(bench.plain.fill(catalogue))?;
        let (name, least) =
            (bench.name("Redis `get_or_load`", callers), if callers == 1 { 0.95 } else { 1.5 });
        let [get, get_or_load, plain] = plan.interleave([
            bench.get("Redis `get`", cache, callers),
            tasks(name, runtime, callers, move |number| async move {
                let (id, key) = catalogue.pick(number);
                expect(Some(&cache.get_or_load(key, unwanted_load).await?), id)
            }),
            bench.plain_get(callers),
        ])?;
        confirm("hits", cache.stats().hits, get.calls + get_or_load.calls)?;
        for ours in [&get, &get_or_load] {
            table.compare(ours, &plain, Goal::Rate(Target::AtLeast(least)));
        }
    }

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

pub(crate) fn fill(plan: &Plan) -> Result<Table> {
    let mut table = Table::of_comparisons();
    for (callers, workers) in CROWDS {
        let bench = Bench::with_workers(Size::Small, workers)?;
        let Bench { ref runtime, plain, catalogue, .. } = bench;
        let cache = bench.cache(builder("product"), None)?;
        let name = bench.name("Redis miss, fill, invalidate", callers);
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
        table.compare(&ours, &theirs, Goal::Rate(Target::AtLeast(0.8)));
    }
    Ok(table)
}
