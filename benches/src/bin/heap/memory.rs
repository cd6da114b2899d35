//! What the process holds, in bytes asked of the allocator.

use std::{fmt, ops::Range};

use anyhow::{Result, ensure};
use cascache::Cache;
use cascache_benches::{
    callers::one_thread,
    footprint,
    measure::{Plan, confirm},
    product::{Catalogue, Size, Value, builder, in_memory, product},
    replica::connect,
    table::Table,
};
use cascache_servers::Redis;

use crate::counted;

/// The values exist beforehand, so an entry is its key and the cache's own bookkeeping.
pub(crate) fn entries(plan: &Plan) -> Result<Table> {
    let runtime = one_thread()?;
    footprint::per_entry(plan, "quick_cache", |len| {
        // Shards fill unevenly, so a cache needs some slack to hold every key.
        let (catalogue, capacity) = (Catalogue::new(len, Size::Small), len + len / 8);
        let (cache, ours) = counted(|| {
            let cache = in_memory(capacity)?;
            runtime.block_on(catalogue.fill(&cache)).map(|()| cache)
        })?;
        runtime.block_on(catalogue.fill(&cache))?;
        confirm("entries", cache.stats().hits, len as u64)?;
        let (raw, theirs) = counted(|| Ok(catalogue.in_quick_cache(capacity)))?;
        confirm("entries", raw.len() as u64, len as u64)?;
        Ok([ours, theirs].map(|info| info.bytes_current as f64))
    })
}

#[derive(Clone, Copy)]
enum Churn {
    FailedLoad,
    AbandonedSnapshot,
    Fill,
    FillAndInvalidate,
}

pub(crate) fn churn(plan: &Plan) -> Result<Table> {
    let keys = if plan.quick { 100_000 } else { 500_000 };
    let (runtime, value) = (one_thread()?, product(0, 0, Size::Small));
    let mut table = footprint::churn_table(keys);
    for (name, churn) in [
        ("a load that fails", Churn::FailedLoad),
        ("a snapshot and no write", Churn::AbandonedSnapshot),
        ("a fill", Churn::Fill),
        ("a fill, then an invalidation", Churn::FillAndInvalidate),
    ] {
        let (cache, empty) = counted(|| in_memory(10_000))?;
        let growth = |ids| {
            let ((), info) = counted(|| runtime.block_on(churn.run(&cache, ids, &value)))?;
            anyhow::Ok(info.bytes_current as f64)
        };
        let first = empty.bytes_current as f64 + growth(0..keys)?;
        footprint::churn_row(&mut table, name, first, first + growth(keys..2 * keys)?);
        confirm("hits", cache.stats().hits, 0)?;
    }
    Ok(table)
}

impl Churn {
    async fn run(self, cache: &Cache<Value>, ids: Range<usize>, value: &Value) -> Result<()> {
        for key in ids.map(|id| format!("{id:07}")) {
            match self {
                Self::FailedLoad => {
                    let outcome = cache.get_or_load(&key, async || Err(fmt::Error)).await;
                    ensure!(outcome.is_err(), "a load that should fail gave a value");
                }
                Self::AbandonedSnapshot => _ = cache.snapshot_version(&key).await?,
                Self::Fill | Self::FillAndInvalidate => {
                    cache.get_or_load(&key, async || anyhow::Ok(value.clone())).await?;
                }
            }
            if matches!(self, Self::FillAndInvalidate) {
                cache.invalidate(&key).await?;
            }
        }
        Ok(())
    }
}

/// The most that one call holds at a time, its result included.
pub(crate) fn batches() -> Result<Table> {
    let (runtime, redis) = (one_thread()?, Redis::start());
    let catalogue = Catalogue::new(10_000, Size::Small);
    let mut table =
        Table::new(&["peak memory", "1,000 keys", "10,000 keys", "growth", "target", "holds"]);
    for (place, cache) in [
        ("in-memory", in_memory(20_000)?),
        ("Redis", runtime.block_on(connect(&redis.url(), builder("product"), None))?),
    ] {
        let (mut fills, mut hits) = ([0.0; 2], [0.0; 2]);
        for (index, len) in [1000, 10_000].into_iter().enumerate() {
            let (keys, before) = (&catalogue.keys[..len], cache.stats());
            runtime.block_on(cache.invalidate_many(keys))?;
            for peaks in [&mut fills, &mut hits] {
                let ((), info) =
                    counted(|| runtime.block_on(catalogue.read_through(&cache, keys)))?;
                peaks[index] = info.bytes_max as f64;
            }
            confirm("misses", cache.stats().misses - before.misses, len as u64)?;
            confirm("hits", cache.stats().hits - before.hits, len as u64)?;
        }
        for (work, peaks) in [("fill", fills), ("hit", hits)] {
            footprint::growth_row(&mut table, &format!("{place} {work}"), peaks, footprint::LINEAR);
        }
    }
    Ok(table)
}
