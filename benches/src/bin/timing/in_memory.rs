//! An in-memory cache of many keys, against a bare quick_cache with the same keys.

use std::{borrow::Borrow, hash::Hash, hint::black_box, sync::Arc};

use anyhow::Result;
use cascache::{Cache, Key};
use cascache_benches::{
    callers::threads,
    measure::{Plan, confirm},
    product::{Catalogue, Size, Value, builder, expect, in_memory},
    table::{Goal, Table, Target},
};
use tokio::runtime::Runtime;

const KEYS: usize = 10_000;

/// How many values have 1,000 tags each.
const LISTS: usize = 100;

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
    bench.tagged_hits(&mut table, &short)?;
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

    /// Hits on values whose tags come from `tags_from`, against hits with fewer tags.
    fn tagged_hits(&self, table: &mut Table, keys: &[Box<str>]) -> Result<()> {
        let cases = [
            (KEYS, [(3, "3 tags from the value"), (0, "no tags")], 2.0),
            (LISTS, [(1000, "1,000 tags from the value"), (3, "3 tags")], 333.0),
        ];
        for (count, [(many, name), (few, other)], target) in cases {
            let keys = &keys[..count];
            let caches = [self.tagged(keys, many)?, self.tagged(keys, few)?];
            let hit = async |cache: &Cache<Value>, number: usize| {
                let id = number % count;
                expect(cache.get(black_box(&keys[id])).await?.as_ref(), id)
            };
            let [name, other] = [name, other].map(|it| format!("in-memory hit, {it}"));
            let [ours, theirs] = self.plan.interleave([
                threads(name, &self.runtime, 1, async |number| hit(&caches[0], number).await),
                threads(other, &self.runtime, 1, async |number| hit(&caches[1], number).await),
            ])?;
            confirm("hits", caches[0].stats().hits, ours.calls)?;
            table.compare(&ours, &theirs, Goal::Time(Target::AtMost(target)));
        }
        Ok(())
    }

    /// A cache with a product under each key. Each has this many tags, out of as many as there are
    /// products.
    fn tagged(&self, keys: &[Box<str>], tags: usize) -> Result<Cache<Value>> {
        let tags_of = move |_: &str, product: &Value| {
            (0..tags).map(|at| format!("user:{}", (product.id * 97 + at * 7) % KEYS)).collect()
        };
        let cache = builder("product").tags_from(tags_of).in_memory(CAPACITY)?;
        for (id, key) in keys.iter().enumerate() {
            self.runtime.block_on(cache.get_or_load(key, || self.catalogue.load(id)))?;
        }
        Ok(cache)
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
