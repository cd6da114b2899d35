//! Allocations in one hit.

use std::pin::pin;

use anyhow::{Result, ensure};
use cascache_benches::{
    callers::one_thread,
    measure::confirm,
    plain::Plain,
    product::{Catalogue, Size, builder, expect, in_memory, unwanted_load},
    replica::{UNRENEWED, await_lease, connect},
    table::{Table, verdict},
    units::digits,
};
use cascache_servers::Redis;
use tokio::runtime::Runtime;

use crate::counted;

const CALLS: usize = 10 * Catalogue::HOT;

pub(crate) fn run() -> Result<Table> {
    let (runtime, redis) = (one_thread()?, Redis::start());
    let (url, catalogue) = (redis.url(), Catalogue::new(Catalogue::HOT, Size::Small));
    let near = builder("near").near_cache(10_000);
    let leased = runtime.block_on(connect(&url, near, Some(UNRENEWED)))?;
    runtime.block_on(await_lease(&leased))?;

    let mut table = Table::new(&["hit", "allocations a call", "target", "holds"]);
    let each = |count| if count == 0 { "0".into() } else { digits(count as f64 / CALLS as f64) };
    for (place, cache, is_local) in [
        ("in-memory", in_memory(10_000)?, true),
        ("leased", leased, true),
        ("Redis", runtime.block_on(connect(&url, builder("product"), None))?, false),
    ] {
        runtime.block_on(catalogue.fill(&cache))?;
        runtime.block_on(catalogue.fill(&cache))?;
        let before = cache.stats().hits;
        let get = allocations(&runtime, async |number| {
            let (id, key) = catalogue.pick(number);
            expect(cache.get(key).await?.as_ref(), id)
        })?;
        let get_or_load = allocations(&runtime, async |number| {
            let (id, key) = catalogue.pick(number);
            expect(Some(&cache.get_or_load(key, unwanted_load).await?), id)
        })?;
        confirm("hits", cache.stats().hits - before, 2 * CALLS as u64)?;
        for (call, count) in [("get", get), ("get_or_load", get_or_load)] {
            let (target, holds) = if is_local { ("0", verdict(count == 0)) } else { ("", "") };
            table.row(&[&format!("{place} `{call}`"), &each(count), &target, &holds]);
        }
    }

    let plain = runtime.block_on(Plain::connect(&url, "plain"))?;
    runtime.block_on(plain.fill(&catalogue))?;
    let count = allocations(&runtime, async |number| {
        let (id, key) = catalogue.pick(number);
        expect(plain.get(key).await?.as_ref(), id)
    })?;
    ensure!(count > 0, "the counter saw no allocation in a decode, so its zeros prove nothing");
    table.row(&[&"plain `GET`", &each(count), &"", &""]);
    Ok(table)
}

/// How often [`CALLS`] calls allocate in all.
fn allocations(runtime: &Runtime, call: impl AsyncFn(usize) -> Result<()>) -> Result<u64> {
    let calls = async {
        for number in 0..CALLS {
            call(number).await?;
        }
        Ok(())
    };
    // Pinned here, or the runtime would box it.
    let calls = pin!(calls);
    Ok(counted(|| runtime.block_on(calls))?.1.count_total)
}
