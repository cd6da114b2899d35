//! Whether reservations crowd values out of a full cache.

use anyhow::{Result, ensure};
use cascache::Cache;
use cascache_benches::{
    callers::one_thread,
    measure::Plan,
    product::{Size, Value, in_memory, product},
    table::{Table, verdict},
    units::{count, percent},
    zipf::Zipf,
};

const KEYS: usize = 1_000_000;

pub(crate) fn run(plan: &Plan) -> Result<Table> {
    let (reads, capacities) =
        if plan.quick { (200_000, [1000, 10_000]) } else { (2_000_000, [10_000, 100_000]) };
    let (zipf, mut random) = (Zipf::new(KEYS), fastrand::Rng::with_seed(1));
    let trace: Vec<_> = (0..reads).map(|_| zipf.pick(&mut random).to_string()).collect();
    let (warm_up, counted) = trace.split_at(reads / 2);
    let runtime = one_thread()?;

    let mut table =
        Table::new(&["capacity", "trace", "hit ratio", "quick_cache", "points", "target", "holds"]);
    for capacity in capacities {
        let raw = quick_cache::sync::Cache::<Box<str>, ()>::new(capacity);
        let raw_hits = |keys: &[String]| {
            let is_hit = |key: &str| raw.get(key).ok_or_else(|| raw.insert(key.into(), ())).is_ok();
            keys.iter().filter(|key| is_hit(key)).count() as f64
        };
        raw_hits(warm_up);
        ensure!(raw.len() >= capacity * 99 / 100, "the warm-up did not fill the cache");
        let theirs = raw_hits(counted) / counted.len() as f64;

        for (name, abandons) in [("Zipf", false), ("Zipf, an abandoned snapshot a read", true)] {
            let cache = in_memory(capacity)?;
            runtime.block_on(hits(&cache, warm_up, abandons))?;
            let ours = runtime.block_on(hits(&cache, counted, abandons))? / counted.len() as f64;
            let points = 100.0 * (ours - theirs);
            table.row(&[
                &count(capacity),
                &name,
                &percent(ours),
                &percent(theirs),
                &format!("{points:+.2}"),
                &"≥ -1",
                &verdict(points >= -1.0),
            ]);
        }
    }
    Ok(table)
}

async fn hits(cache: &Cache<Value>, keys: &[String], abandons: bool) -> Result<f64> {
    let (before, value) = (cache.stats(), product(0, 0, Size::Small));
    for (place, key) in (before.hits + before.misses..).zip(keys) {
        cache.get_or_load(key, async || anyhow::Ok(value.clone())).await?;
        if abandons {
            cache.snapshot_version(&format!("abandoned {place}")).await?;
        }
    }
    Ok(keys.len() as f64 - (cache.stats().loads - before.loads) as f64)
}
