//! Single keys on Redis.

use std::{hint::black_box, time::Duration};

use anyhow::{Result, ensure};
use cascache::{Cache, CacheBuilder};
use cascache_benches::{
    callers::{tasks, threads},
    leak,
    measure::{Plan, Side, confirm},
    plain::{Plain, decode, encode},
    product::{Catalogue, Size, Value, builder, expect, unwanted_load},
    replica::connect,
    table::{Goal, Table, Target},
    units::several,
};
use cascache_servers::Redis;
use tokio::runtime::Runtime;

/// A server of its own, the baseline's client, and the runtime that both sides run on.
pub(crate) struct Bench {
    pub(crate) runtime: Runtime,
    pub(crate) redis: Redis,
    pub(crate) plain: &'static Plain,
    pub(crate) catalogue: &'static Catalogue,
}

impl Bench {
    pub(crate) fn start(size: Size) -> Result<Self> {
        let (runtime, redis) = (Runtime::new()?, Redis::start());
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

    pub(crate) fn get(&self, name: &str, cache: &'static Cache<Value>, callers: usize) -> Side<'_> {
        let (name, catalogue) = (format!("{name}, {}", several(callers, "caller")), self.catalogue);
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
    let bench = Bench::start(Size::Small)?;
    let (runtime, catalogue) = (&bench.runtime, bench.catalogue);
    let cache = bench.cache(builder("product"), None)?;
    runtime.block_on(catalogue.fill(cache))?;
    runtime.block_on(bench.plain.fill(catalogue))?;

    let mut table = Table::of_comparisons();
    for (callers, least) in [(1, 0.95), (64, 1.5)] {
        let before = cache.stats().hits;
        let name = format!("Redis `get_or_load`, {}", several(callers, "caller"));
        let [get, get_or_load, plain] = plan.interleave([
            bench.get("Redis `get`", cache, callers),
            tasks(name, runtime, callers, move |number| async move {
                let (id, key) = catalogue.pick(number);
                expect(Some(&cache.get_or_load(key, unwanted_load).await?), id)
            }),
            bench.plain_get(callers),
        ])?;
        confirm("hits", cache.stats().hits - before, get.calls + get_or_load.calls)?;
        for ours in [&get, &get_or_load] {
            table.compare(ours, &plain, Goal::Rate(Target::AtLeast(least)));
        }
    }

    // Both sides above pay for the codec's depth checks, so show what those cost.
    let json = encode(&catalogue.values[0])?;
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
    let bench = Bench::start(Size::Small)?;
    let Bench { ref runtime, plain, catalogue, .. } = bench;
    let mut table = Table::of_comparisons();
    for callers in [1, 64] {
        let cache = bench.cache(builder("product"), None)?;
        let name = format!("Redis miss, fill, invalidate, {}", several(callers, "caller"));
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
