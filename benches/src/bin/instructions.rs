//! One case of `cargo xtask bench instructions`, which runs it under callgrind.
//!
//! It is also built inside the last release, so it may use only what that has, in this package too.

use std::{hint::black_box, pin::Pin};

use anyhow::{Result, ensure};
use cascache_benches::{
    callers::one_thread,
    leak,
    measure::confirm,
    plain::Plain,
    product::{Catalogue, Size, builder, expect, in_memory},
    replica::connect,
};
use cascache_servers::Redis;
use clap::{Parser, ValueEnum};
use tokio::{runtime::Runtime, task::JoinSet};

/// The calls that come before the counted ones, so that tables have grown and connections are open.
const WARM_UP: usize = 4 * Catalogue::HOT;

#[derive(Parser)]
struct Args {
    case: Case,
    /// How many calls are counted
    calls: usize,
    /// How many tasks share them
    callers: usize,
    /// Use quick_cache or fred, with no cascache
    #[arg(long)]
    plain: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    MemoryHit,
    MemoryFill,
    RedisHit,
    RedisFill,
}

struct Bench {
    args: Args,
    runtime: Runtime,
    catalogue: &'static Catalogue,
}

fn main() -> Result<()> {
    let catalogue = leak(Catalogue::new(Catalogue::HOT, Size::Small));
    let bench = Bench { args: Args::parse(), runtime: one_thread()?, catalogue };
    let in_redis = matches!(bench.args.case, Case::RedisHit | Case::RedisFill);
    let redis = in_redis.then(Redis::start);
    match (&redis, bench.args.plain) {
        (None, true) => bench.quick_cache(),
        (Some(redis), true) => bench.fred(redis),
        (redis, false) => bench.cascache(redis.as_ref()),
    }
}

impl Bench {
    fn fills(&self) -> bool {
        matches!(self.args.case, Case::MemoryFill | Case::RedisFill)
    }

    fn cascache(&self, redis: Option<&Redis>) -> Result<()> {
        let Self { runtime, catalogue, .. } = self;
        let (catalogue, calls) = (*catalogue, (WARM_UP + self.args.calls) as u64);
        let cache = leak(match redis {
            Some(redis) => runtime.block_on(connect(&redis.url(), builder("product"), None))?,
            None => in_memory(2 * Catalogue::HOT)?,
        });
        runtime.block_on(catalogue.fill(cache))?;
        if self.fills() {
            self.run(move |id, key| async move {
                cache.invalidate(key).await?;
                expect(Some(&cache.get_or_load(key, || catalogue.load(id)).await?), id)
            })?;
            confirm("fills", cache.stats().stored - Catalogue::HOT as u64, calls)
        } else {
            self.run(move |id, key| async move { expect(cache.get(key).await?.as_ref(), id) })?;
            confirm("hits", cache.stats().hits, calls)
        }
    }

    fn quick_cache(&self) -> Result<()> {
        let catalogue = self.catalogue;
        let cache = leak(catalogue.in_quick_cache(2 * Catalogue::HOT));
        if !self.fills() {
            return self.run(move |id, key| async move { expect(cache.get(key).as_ref(), id) });
        }
        let keys = leak(Vec::from_iter(catalogue.keys.iter().map(|key| Box::<str>::from(&**key))));
        self.run(move |id, key| async move {
            cache.remove(key);
            expect(Some(&cache.get_or_insert_async(&keys[id], catalogue.load(id)).await?), id)
        })
    }

    fn fred(&self, redis: &Redis) -> Result<()> {
        let catalogue = self.catalogue;
        let plain = leak(self.runtime.block_on(Plain::connect(&redis.url(), "product"))?);
        self.runtime.block_on(plain.fill(catalogue))?;
        if !self.fills() {
            return self
                .run(move |id, key| async move { expect(plain.get(key).await?.as_ref(), id) });
        }
        self.run(move |id, key| async move {
            plain.delete(key).await?;
            ensure!(plain.get(key).await?.is_none(), "a read that should miss has hit");
            plain.set(key, &catalogue.load(id).await?).await
        })
    }

    /// Warms up, and then makes the counted calls. Each gets a product's id and key.
    fn run<F, Fut>(&self, call: F) -> Result<()>
    where
        F: Fn(usize, &'static str) -> Fut + Copy + Send + 'static,
        Fut: Future<Output = Result<()>> + Send,
    {
        let (catalogue, callers) = (self.catalogue, self.args.callers);
        let make = |calls: usize| async move {
            let caller = |first: usize| async move {
                for number in (first..calls).step_by(callers) {
                    let (id, key) = catalogue.pick(number);
                    call(id, key).await?;
                }
                anyhow::Ok(())
            };
            JoinSet::from_iter((0..callers).map(caller)).join_all().await.into_iter().collect()
        };
        self.runtime.block_on(make(WARM_UP))?;
        counted(&self.runtime, Box::pin(make(self.args.calls)))
    }
}

/// callgrind counts only inside this function, which it finds by name. The runtime has one thread, so
/// the client's own tasks run in here too.
#[inline(never)]
fn counted(runtime: &Runtime, calls: Pin<Box<dyn Future<Output = Result<()>> + '_>>) -> Result<()> {
    black_box(runtime.block_on(calls))
}
