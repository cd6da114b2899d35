//! What Redis holds, by its own `used_memory`.

use std::{ops::Range, time::Duration};

use anyhow::{Context, Result, ensure};
use cascache_benches::{
    footprint,
    measure::{Plan, confirm},
    product::{Catalogue, Size, builder},
    table::Table,
};
use cascache_servers::Redis;

use crate::redis::Bench;

const BATCH: usize = 1000;

pub(crate) fn entries(plan: &Plan) -> Result<Table> {
    footprint::per_entry(plan, "plain Redis", |len| {
        let catalogue = Catalogue::new(len, Size::Small);
        let ours = growth(len, |bench| {
            let cache = bench.cache(builder("product"), None)?;
            let mut batches = catalogue.keys.chunks(BATCH);
            batches.try_for_each(|keys| bench.runtime.block_on(catalogue.read_through(cache, keys)))
        })?;
        Ok([ours, growth(len, |bench| bench.runtime.block_on(bench.plain.fill(&catalogue)))?])
    })
}

pub(crate) fn churn(plan: &Plan) -> Result<Table> {
    let keys = if plan.quick { 50_000 } else { 200_000 };
    let mut table = footprint::churn_table(keys);
    for (name, lease) in [("", None), (", leases on", Some(Duration::from_millis(200)))] {
        let bench = Bench::start(Size::Small)?;
        let cache = bench.cache(builder("product").near_cache(1000), lease)?;
        // Small batches, so that the leases' log reaches its cap before the first reading.
        let churn = async |ids: Range<usize>| {
            for first in ids.step_by(40) {
                let keys: Vec<_> = (first..first + 40).map(|id| format!("{id:07}")).collect();
                ensure!(cache.get_many(&keys).await?.found.is_empty(), "a new key has hit");
                cache.snapshot_versions(&keys).await?;
                cache.invalidate_many(&keys).await?;
            }
            used_memory(&bench.redis)
        };
        let first = bench.runtime.block_on(churn(0..keys))?;
        let second = bench.runtime.block_on(churn(keys..2 * keys))?;
        confirm("invalidations", cache.stats().invalidations, 2 * keys as u64)?;
        footprint::churn_row(
            &mut table,
            &format!("miss, snapshot, invalidate{name}"),
            first,
            second,
        );
    }
    Ok(table)
}

/// How much a new server grows while `fill` stores `len` keys.
fn growth(len: usize, fill: impl FnOnce(&Bench) -> Result<()>) -> Result<f64> {
    let bench = Bench::start(Size::Small)?;
    let before = used_memory(&bench.redis)?;
    fill(&bench)?;
    confirm("keys", bench.redis.command(&["DBSIZE"]).text().parse()?, len as u64)?;
    Ok(used_memory(&bench.redis)? - before)
}

/// Less the clients' buffers, which come and go.
fn used_memory(redis: &Redis) -> Result<f64> {
    // Redis refreshes its count of those buffers on a timer.
    std::thread::sleep(Duration::from_millis(300));
    let field = |name| anyhow::Ok(redis.info(name).context(name)?.parse::<f64>()?);
    Ok(field("used_memory")? - field("mem_clients_normal")?)
}
