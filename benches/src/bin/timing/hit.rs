//! Hits that stay in the process.

use std::sync::Arc;

use anyhow::{Result, ensure};
use cascache::Cache;
use cascache_benches::{
    callers::threads,
    measure::{Plan, Side, confirm},
    product::{Catalogue, Size, TTL, Value, builder, expect, in_memory, unwanted_load},
    replica::{UNRENEWED, await_lease},
    table::{Goal, Table, Target},
    units::several,
};
use tokio::runtime::Runtime;

use crate::redis::Bench;

const CAPACITY: usize = 10_000;

pub(crate) fn local(plan: &Plan) -> Result<Table> {
    let runtime = Runtime::new()?;
    let catalogue = Catalogue::new(Catalogue::HOT, Size::Small);
    let moka =
        moka::future::Cache::builder().max_capacity(CAPACITY as u64).time_to_live(TTL).build();
    runtime.block_on(async {
        for (key, value) in catalogue.keys.iter().zip(&catalogue.values) {
            moka.insert(key.clone(), Arc::clone(value)).await;
        }
        moka.run_pending_tasks().await;
    });

    let mut table = Table::of_comparisons();
    for callers in [1, 2] {
        let cache = in_memory(CAPACITY)?;
        runtime.block_on(catalogue.fill(&cache))?;
        let [get, get_or_load] = hits("in-memory", &runtime, callers, &catalogue, &cache);
        let moka = threads("moka", &runtime, callers, async |number| {
            let (id, key) = catalogue.pick(number);
            expect(moka.get(key).await.as_ref(), id)
        });
        let [get, get_or_load, raw, moka] =
            plan.interleave([get, get_or_load, raw(&runtime, callers, &catalogue), moka])?;
        confirm("hits", cache.stats().hits, get.calls + get_or_load.calls)?;
        for ours in [&get, &get_or_load] {
            table.compare(ours, &raw, Goal::Time(Target::AtMost(1.5)));
            table.compare(ours, &moka, Goal::Rate(Target::AtLeast(4.0)));
        }
    }
    Ok(table)
}

pub(crate) fn near(plan: &Plan) -> Result<Table> {
    let bench = Bench::start(Size::Small)?;
    let Bench { runtime, catalogue, redis, .. } = &bench;
    let cache = bench.cache(builder("leased").near_cache(CAPACITY), Some(UNRENEWED))?;
    runtime.block_on(await_lease(cache))?;
    runtime.block_on(catalogue.fill(cache))?;
    runtime.block_on(catalogue.fill(cache))?;

    let mut table = Table::of_comparisons();
    for callers in [1, 2] {
        let before = cache.stats().near_hits;
        redis.take_command_counts();
        let [get, get_or_load] = hits("leased", runtime, callers, catalogue, cache);
        let [get, get_or_load, raw] =
            plan.interleave([get, get_or_load, raw(runtime, callers, catalogue)])?;
        confirm("near hits", cache.stats().near_hits - before, get.calls + get_or_load.calls)?;
        let mut commands = redis.take_command_counts();
        // The heartbeat of the connection that invalidations are pushed on.
        commands.remove("ping");
        ensure!(commands.is_empty(), "leased hits sent {commands:?}");
        for ours in [&get, &get_or_load] {
            table.compare(ours, &raw, Goal::Time(Target::AtMost(2.0)));
        }
    }

    let unleased = bench.cache(builder("unleased").near_cache(CAPACITY), None)?;
    runtime.block_on(catalogue.fill(unleased))?;
    runtime.block_on(catalogue.fill(unleased))?;
    runtime.block_on(bench.plain.fill(catalogue))?;
    let before = unleased.stats().near_hits;
    let [leased, checked, plain] = plan.interleave([
        bench.get("leased `get`", cache, 1),
        bench.get("unleased near `get`", unleased, 1),
        bench.plain_get(1),
    ])?;
    confirm("near hits", unleased.stats().near_hits - before, checked.calls)?;
    table.compare(&leased, &plain, Goal::Rate(Target::None));
    table.compare(&checked, &plain, Goal::Rate(Target::None));
    Ok(table)
}

fn hits<'a>(
    kind: &str,
    runtime: &'a Runtime,
    callers: usize,
    catalogue: &'a Catalogue,
    cache: &'a Cache<Value>,
) -> [Side<'a>; 2] {
    let name = |call| format!("{kind} `{call}`, {}", several(callers, "thread"));
    [
        threads(name("get"), runtime, callers, async |number| {
            let (id, key) = catalogue.pick(number);
            expect(cache.get(key).await?.as_ref(), id)
        }),
        threads(name("get_or_load"), runtime, callers, async |number| {
            let (id, key) = catalogue.pick(number);
            expect(Some(&cache.get_or_load(key, unwanted_load).await?), id)
        }),
    ]
}

fn raw<'a>(runtime: &'a Runtime, callers: usize, catalogue: &'a Catalogue) -> Side<'a> {
    let cache = catalogue.in_quick_cache(CAPACITY);
    threads("quick_cache", runtime, callers, async move |number| {
        let (id, key) = catalogue.pick(number);
        expect(cache.get(key).as_ref(), id)
    })
}
