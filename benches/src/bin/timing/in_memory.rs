//! An in-memory cache of many keys, against a bare quick_cache with the same keys.

use std::{borrow::Borrow, hash::Hash, hint::black_box, sync::Arc};

use anyhow::Result;
use cascache::{Cache, Key};
use cascache_benches::{
    callers::threads,
    measure::{Plan, confirm},
    product::{Catalogue, Size, Value, expect, in_memory},
    table::{Goal, Table, Target},
};
use tokio::runtime::Runtime;

const KEYS: usize = 10_000;

/// Enough that no shard of either cache evicts.
const CAPACITY: usize = 2 * KEYS;

pub(crate) fn run(plan: &Plan) -> Result<Table> {
    let bench =
        Bench { plan, runtime: Runtime::new()?, catalogue: Catalogue::new(KEYS, Size::Small) };
    let short: Vec<Box<str>> = bench.catalogue.keys.iter().map(|key| key.as_str().into()).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let uuids: Vec<_> = (0..KEYS).map(|_| uuid_text(random.u128(..))).collect();
    let integers: Vec<u64> = (0..KEYS as u64).collect();

    let mut table = Table::of_comparisons();
    bench.hit::<str, _>(&mut table, "short", &short, 1.4)?;
    bench.hit::<str, _>(&mut table, "UUID text", &uuids, 1.4)?;
    bench.hit::<u64, _>(&mut table, "integer", &integers, 1.6)?;
    bench.refill(&mut table, &short)?;
    Ok(table)
}

struct Bench<'a> {
    plan: &'a Plan,
    runtime: Runtime,
    catalogue: Catalogue,
}

impl Bench<'_> {
    fn hit<K, Held>(&self, table: &mut Table, kind: &str, keys: &[Held], target: f64) -> Result<()>
    where
        K: Key + Hash + Eq + ?Sized,
        Held: Borrow<K> + Clone + Hash + Eq + Send + Sync,
    {
        let (cache, raw) = self.filled::<K, Held>(keys)?;
        let name = format!("in-memory hit, {kind} keys");
        let [ours, theirs] = self.plan.interleave([
            threads(name, &self.runtime, 1, async |number| {
                let (id, key) = pick(keys, number);
                expect(cache.get(key.borrow()).await?.as_ref(), id)
            }),
            threads("quick_cache", &self.runtime, 1, async |number| {
                let (id, key) = pick(keys, number);
                expect(raw.get::<K>(key.borrow()).as_ref(), id)
            }),
        ])?;
        confirm("hits", cache.stats().hits, ours.calls)?;
        table.compare(&ours, &theirs, Goal::Time(Target::AtMost(target)));
        Ok(())
    }

    fn refill(&self, table: &mut Table, keys: &[Box<str>]) -> Result<()> {
        let (cache, raw) = self.filled::<str, _>(keys)?;
        let [ours, theirs] = self.plan.interleave([
            threads("in-memory invalidate and fill", &self.runtime, 1, async |number| {
                let (id, key) = pick(keys, number);
                cache.invalidate(key).await?;
                expect(Some(&cache.get_or_load(key, || self.catalogue.load(id)).await?), id)
            }),
            threads("quick_cache's `remove` and fill", &self.runtime, 1, async |number| {
                let (id, key) = pick(keys, number);
                raw.remove(key);
                expect(Some(&raw.get_or_insert_async(key, self.catalogue.load(id)).await?), id)
            }),
        ])?;
        confirm("fills", cache.stats().stored - KEYS as u64, ours.calls)?;
        table.compare(&ours, &theirs, Goal::Time(Target::AtMost(6.0)));
        Ok(())
    }

    /// Both caches, with a product under each key.
    fn filled<K, Held>(&self, keys: &[Held]) -> Result<(Cache<Value, K>, Raw<Held>)>
    where
        K: Key + ?Sized,
        Held: Borrow<K> + Clone + Hash + Eq,
    {
        let (cache, raw) = (in_memory(CAPACITY)?.keyed::<K>(), Raw::new(CAPACITY));
        for (id, (key, value)) in keys.iter().zip(&self.catalogue.values).enumerate() {
            self.runtime.block_on(cache.get_or_load(key.borrow(), || self.catalogue.load(id)))?;
            raw.insert(key.clone(), Arc::clone(value));
        }
        Ok((cache, raw))
    }
}

type Raw<K> = quick_cache::sync::Cache<K, Value>;

#[inline]
fn pick<T>(keys: &[T], number: usize) -> (usize, &T) {
    let id = number % KEYS;
    (id, black_box(&keys[id]))
}

fn uuid_text(bits: u128) -> Box<str> {
    let hex = format!("{bits:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-").into()
}
