//! What it costs to let PostgreSQL invalidate.

use std::time::{Duration, Instant};

use anyhow::Result;
use cascache::{
    Cache,
    codec::Utf8,
    redis::RedisStore,
    sql::{SqlSource, SqlSourceBuilder, Watch},
};
use cascache_benches::{
    callers::{tasks, threads},
    measure::{Plan, Side, confirm},
    product::{Catalogue, Size, Value, builder, expect},
    statistics::quantile,
    table::{Goal, Table, Target, verdict},
    units::{several, time},
};
use cascache_servers::{Postgres, Redis};
use futures_util::future::join_all;
use sqlx::{PgPool, postgres::PgPoolOptions};
use tokio::runtime::Runtime;

type Source = SqlSource<sqlx::Postgres>;

const WRITERS: [usize; 2] = [1, 32];
const LAG_TARGET: Duration = Duration::from_millis(100);

/// Two tables that are alike, of which only `watched` has triggers.
struct Bench {
    runtime: Runtime,
    pool: PgPool,
    postgres: Postgres,
    redis: Redis,
}

pub(crate) fn run(plan: &Plan) -> Result<Vec<Table>> {
    let (runtime, postgres, redis) = (Runtime::new()?, Postgres::start(), Redis::start());
    postgres.set("fsync", "on");
    postgres.query(
        "CREATE TABLE plain AS SELECT generate_series(0::bigint, 99) AS id, 0::bigint AS version; \
         ALTER TABLE plain ADD PRIMARY KEY (id); \
         CREATE TABLE watched (LIKE plain INCLUDING ALL); INSERT INTO watched TABLE plain",
    );
    let pool =
        runtime.block_on(PgPoolOptions::new().max_connections(40).connect(&postgres.url()))?;
    let bench = Bench { runtime, pool, postgres, redis };
    let source = bench.open(|it| it)?;
    bench.runtime.block_on(source.install(&Watch::table("watched").key("watched", "{id}")))?;

    let mut table = Table::of_comparisons();
    bench.hits(plan, &source, &mut table)?;
    bench.fills(plan, &source, &mut table)?;
    bench.idle_passes(plan, &mut table)?;
    let lag = bench.lag(plan)?;
    let serializable = bench.serializable(plan, &source)?;
    bench.writes(plan, source, &mut table)?;
    Ok(vec![table, lag, serializable])
}

impl Bench {
    fn open(
        &self,
        options: impl FnOnce(SqlSourceBuilder<sqlx::Postgres>) -> SqlSourceBuilder<sqlx::Postgres>,
    ) -> Result<Source> {
        Ok(self.runtime.block_on(options(SqlSource::builder(self.pool.clone())).open())?)
    }

    /// A cache on Redis that has caught up with its source, if it has one.
    fn cache(&self, name: &str, source: Option<&Source>) -> Result<Cache<String>> {
        self.runtime.block_on(async {
            let (builder, store) =
                (Cache::builder(name), RedisStore::connect(self.redis.url()).await?);
            let Some(source) = source else { return Ok(builder.build(store, Utf8)?) };
            let cache = builder.source(source).build(store, Utf8)?;
            source.sync().await?;
            Ok(cache)
        })
    }

    fn hits(&self, plan: &Plan, source: &Source, table: &mut Table) -> Result<()> {
        let catalogue = &Catalogue::new(Catalogue::HOT, Size::Small);
        let bounded = self.open(|it| it.max_lag(Duration::from_secs(10)))?;
        let builders =
            [builder("hit"), builder("hit").source(source), builder("hit").source(&bounded)];
        let [plain, followed, lag_bound] = builders.map(|it| it.in_memory(10_000));
        let caches: [Cache<Value>; 3] = [plain?, followed?, lag_bound?];
        self.runtime
            .block_on(async { anyhow::Ok((source.sync().await?, bounded.sync().await?)) })?;
        for cache in &caches {
            self.runtime.block_on(catalogue.fill(cache))?;
        }
        let names = ["hit, no source", "hit with a source", "hit with `max_lag`"];
        let sides = [0, 1, 2].map(|at| {
            let cache = &caches[at];
            threads(names[at], &self.runtime, 1, async move |number| {
                let (id, key) = catalogue.pick(number);
                expect(cache.get(key).await?.as_ref(), id)
            })
        });
        let [plain, followed, lag_bound] = plan.interleave(sides)?;
        table.compare(&followed, &plain, Goal::Time(Target::AtMost(1.05)));
        table.compare(&lag_bound, &plain, Goal::Time(Target::AtMost(1.15)));
        Ok(())
    }

    fn fills(&self, plan: &Plan, source: &Source, table: &mut Table) -> Result<()> {
        for callers in WRITERS {
            let fill = |kind: &str, source| {
                let name = format!("fill {kind}, {}", several(callers, "caller"));
                let (cache, pool) = (leak(self.cache(&name, source)?), leak(self.pool.clone()));
                anyhow::Ok(tasks(name, &self.runtime, callers, move |number| async move {
                    cache.get_or_load(&number.to_string(), || version(pool)).await?;
                    Ok(())
                }))
            };
            let sides = [fill("with a source", Some(source))?, fill("with none", None)?];
            let [ours, plain] = plan.interleave(sides)?;
            table.compare(&ours, &plain, Goal::Rate(Target::None));
        }
        Ok(())
    }

    fn writes(&self, plan: &Plan, source: Source, table: &mut Table) -> Result<()> {
        let followed = self.cache("watched", Some(&source))?;
        let (plain, source, pool) =
            (leak(self.cache("plain", None)?), leak(source), leak(self.pool.clone()));
        for writers in WRITERS {
            let name = |way| format!("{way}, {}", several(writers, "writer"));
            let begin = move |update: &'static str, number: usize| async move {
                let mut transaction = pool.begin().await?;
                let id = (number % writers) as i64;
                sqlx::query(update).bind(id).execute(&mut *transaction).await?;
                anyhow::Ok((transaction, id))
            };
            let [ours, theirs] = plan.interleave([
                tasks(name("`source.commit`"), &self.runtime, writers, move |number| async move {
                    let update = "UPDATE watched SET version = version + 1 WHERE id = $1";
                    Ok(source.commit_strict(begin(update, number).await?.0).await?)
                }),
                tasks(
                    name("commit, then `invalidate`"),
                    &self.runtime,
                    writers,
                    move |number| async move {
                        let update = "UPDATE plain SET version = version + 1 WHERE id = $1";
                        let (transaction, id) = begin(update, number).await?;
                        transaction.commit().await?;
                        Ok(plain.invalidate(&id.to_string()).await?)
                    },
                ),
            ])?;
            table.compare(&ours, &theirs, Goal::Rate(Target::AtLeast(0.7)));
        }
        drop(followed);
        Ok(())
    }

    /// Each pass follows a transaction that logged nothing, so that it has to look in the log.
    fn idle_passes(&self, plan: &Plan, table: &mut Table) -> Result<()> {
        let small = if plan.quick { 1_000 } else { 100_000 };
        let pass = |rows: usize| -> Result<Side<'_>> {
            let prefix = format!("log_{rows}");
            let source = self.open(|it| it.table_prefix(&prefix).poll_interval(Duration::MAX))?;
            self.postgres.query(&format!(
                "INSERT INTO {prefix}_log (namespace, kind, name) \
                 SELECT 'idle', 'key', id::text FROM generate_series(1, {rows}) AS id"
            ));
            let cache = builder("idle").source(&source).in_memory(1)?;
            Ok(threads(format!("`sync` over {rows} old rows"), &self.runtime, 1, async move |_| {
                sqlx::query("SELECT pg_current_xact_id()").execute(&self.pool).await?;
                source.sync().await?;
                confirm("invalidations", cache.stats().invalidations, 0)
            }))
        };
        let [long, short] = plan.interleave([pass(10 * small)?, pass(small)?])?;
        table.compare(&long, &short, Goal::Time(Target::AtMost(1.1)));
        Ok(())
    }

    /// How many `SERIALIZABLE` transactions fail, though no two writers share a row.
    fn serializable(&self, plan: &Plan, source: &Source) -> Result<Table> {
        let (writers, each) = (8, if plan.quick { 5 } else { 100 });
        let _followed = self.cache("watched", Some(source))?;
        let write = async |id: i64, through_source: bool| {
            let begin = "BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL enable_seqscan = off";
            let mut transaction = self.pool.begin_with(begin).await?;
            let update = sqlx::query("UPDATE watched SET version = version + 1 WHERE id = $1");
            update.bind(id).execute(&mut *transaction).await?;
            match through_source {
                true => source.commit(transaction).await.map(drop),
                false => transaction.commit().await,
            }
        };
        let mut table =
            Table::new(&["8 `SERIALIZABLE` writers of different rows", "commits", "failed"]);
        for (name, through_source) in [("`source.commit`", true), ("`tx.commit`", false)] {
            let writer = async |id| {
                let mut failed = 0;
                for _ in 0..each {
                    failed += usize::from(write(id, through_source).await.is_err());
                }
                failed
            };
            let failed = self.runtime.block_on(join_all((0..writers).map(writer)));
            table.row(&[&name, &(writers * each), &failed.iter().sum::<usize>()]);
        }
        Ok(table)
    }

    /// The time from the start of a write that names no key until neither replica serves the row.
    fn lag(&self, plan: &Plan) -> Result<Table> {
        let replica = || self.cache("watched", Some(&self.open(|it| it)?));
        let replicas = [replica()?, replica()?];
        let mut lags = Vec::new();
        self.runtime.block_on(async {
            for _ in 0..if plan.quick { 20 } else { 500 } {
                tokio::time::sleep(Duration::from_millis(fastrand::u64(..50))).await;
                let old = replicas[0].get_or_load("0", || version(&self.pool)).await?;
                let started = Instant::now();
                let update = sqlx::query("UPDATE watched SET version = version + 1 WHERE id = 0");
                update.execute(&self.pool).await?;
                for cache in &replicas {
                    while cache.get("0").await?.as_ref() == Some(&old) {
                        tokio::time::sleep(Duration::from_millis(1)).await;
                    }
                }
                lags.push(started.elapsed().as_nanos() as f64);
            }
            anyhow::Ok(())
        })?;
        let (median, tail) = (quantile(&mut lags, 0.5), quantile(&mut lags, 0.99));
        let holds = verdict(tail < LAG_TARGET.as_nanos() as f64);
        let mut table = Table::new(&["work", "median", "p99", "target", "holds"]);
        let work = "another program's write, until no replica serves the old row";
        table.row(&[&work, &time(median), &time(tail), &"p99 under 100 ms", &holds]);
        Ok(table)
    }
}

async fn version(pool: &PgPool) -> sqlx::Result<String> {
    sqlx::query_scalar("SELECT version::text FROM watched WHERE id = 0").fetch_one(pool).await
}

/// Tasks need what they borrow to last as long as the program.
fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}
