//! Many keys in one call.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cascache::Cache;
use cascache_benches::{
    callers::tasks,
    leak,
    measure::{Plan, Side, confirm},
    product::{Catalogue, Size, Value, builder, expect, in_memory},
    table::{Goal, Table, Target},
    units::count,
};
use tokio::runtime::Runtime;

use crate::redis::Bench;

const KEYS: usize = 32;
const PAGES: usize = Catalogue::HOT / KEYS;
/// Ten times the keys may take this many times as long. Quadratic work would take 100.
const LINEAR: Target = Target::AtMost(15.0);

pub(crate) fn hit(plan: &Plan) -> Result<Table> {
    let mut table = Table::of_comparisons();
    for (size, size_name) in Size::ALL {
        let bench = Bench::start(size)?;
        let Bench { ref runtime, plain, catalogue, .. } = bench;
        let cache = bench.cache(builder("product"), None)?;
        runtime.block_on(catalogue.fill(cache))?;
        runtime.block_on(plain.fill(catalogue))?;
        let [ours, theirs] = plan.interleave([
            page_hit(format!("Redis {KEYS}-key hit, {size_name}"), &bench, cache),
            tasks("plain `MGET`", runtime, 1, move |number| async move {
                let (first, keys) = page(catalogue, number);
                let found = plain.get_many(keys).await?;
                ensure!(found.iter().flatten().count() == KEYS, "a batch has missed");
                expect(found[0].as_ref(), first)
            }),
        ])?;
        confirm("hits", cache.stats().hits, ours.calls * KEYS as u64)?;
        table.compare(&ours, &theirs, Goal::Time(Target::AtMost(1.1)));
    }
    Ok(table)
}

pub(crate) fn entries(plan: &Plan) -> Result<Table> {
    let mut table = Table::of_comparisons();
    for (size, size_name) in Size::ALL {
        let bench = Bench::start(size)?;
        let Bench { ref runtime, ref redis, catalogue, .. } = bench;
        let on = bench.cache(builder("on").batch_entries(true), None)?;
        let off = bench.cache(builder("no").batch_entries(false), None)?;
        for keys in catalogue.keys.chunks(KEYS) {
            runtime.block_on(catalogue.read_through(on, keys))?;
            runtime.block_on(catalogue.read_through(off, keys))?;
        }
        let stored = redis.command(&["DBSIZE"]).text().parse::<u64>()?;
        confirm("single and batch entries", stored, (2 * Catalogue::HOT + PAGES) as u64)?;

        let name = |work| format!("{KEYS}-key {work}, {size_name}, batch entries on");
        let keys = &catalogue.keys[..KEYS];
        let hits =
            plan.interleave([page_hit(name("hit"), &bench, on), page_hit("off", &bench, off)])?;
        let fills = plan.interleave([
            fill(name("fill"), runtime, catalogue, keys, on),
            fill("off", runtime, catalogue, keys, off),
        ])?;
        for [with, without] in [hits, fills] {
            table.compare(&with, &without, Goal::Time(Target::None));
        }
    }
    Ok(table)
}

pub(crate) fn scale(plan: &Plan) -> Result<Table> {
    let bench = Bench::start(Size::Small)?;
    let (runtime, catalogue) = (&bench.runtime, leak(Catalogue::new(10_000, Size::Small)));
    let mut table = Table::of_comparisons();
    for (place, cache) in
        [("in-memory", leak(in_memory(20_000)?)), ("Redis", bench.cache(builder("product"), None)?)]
    {
        let name = |work, len| format!("{place} {work}, {} keys", count(len));
        let fills = plan.interleave([10_000, 1000].map(|len| {
            fill(name("fill", len), runtime, catalogue, &catalogue.keys[..len], cache)
        }))?;
        runtime.block_on(catalogue.read_through(cache, &catalogue.keys))?;
        let hits = plan.interleave([10_000, 1000].map(|len| {
            tasks(name("hit", len), runtime, 1, move |_| hit_all(cache, 0, &catalogue.keys[..len]))
        }))?;
        for [large, small] in [fills, hits] {
            table.compare(&large, &small, Goal::Time(LINEAR));
        }
    }
    Ok(table)
}

/// The first id and the keys of the page that `number` picks.
fn page(catalogue: &Catalogue, number: usize) -> (usize, &[String]) {
    let first = number % PAGES * KEYS;
    (first, &catalogue.keys[first..first + KEYS])
}

fn page_hit<'a>(
    name: impl Into<String>,
    bench: &'a Bench,
    cache: &'static Cache<Value>,
) -> Side<'a> {
    let catalogue = bench.catalogue;
    tasks(name, &bench.runtime, 1, move |number| {
        let (first, keys) = page(catalogue, number);
        hit_all(cache, first, keys)
    })
}

async fn hit_all(cache: &Cache<Value>, first: usize, keys: &[String]) -> Result<()> {
    let found = cache.get_many(keys).await?.found;
    ensure!(found.len() == keys.len(), "a batch has missed");
    expect(found.get(&keys[0]), first)
}

/// Times the fill alone, and not the invalidation that makes room for it.
fn fill<'a>(
    name: impl Into<String>,
    runtime: &'a Runtime,
    catalogue: &'static Catalogue,
    keys: &'static [String],
    cache: &'static Cache<Value>,
) -> Side<'a> {
    Side::new(name, 1, move |steps| {
        runtime.block_on(runtime.spawn(async move {
            let (before, mut total) = (cache.stats().stored, Duration::ZERO);
            for _ in steps.clone() {
                cache.invalidate_many(keys).await?;
                let started = Instant::now();
                catalogue.read_through(cache, keys).await?;
                total += started.elapsed();
            }
            let stored = cache.stats().stored - before;
            confirm("stored values", stored, (steps.len() * keys.len()) as u64).map(|()| total)
        }))?
    })
}
