//! A process that reads the rows in every way, and writes what it saw to a journal.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use cascache::{
    Cache, CacheBuilder,
    codec::Utf8,
    redis::RedisStore,
    sql::{
        SqlSource,
        sqlx::{self, PgPool},
    },
};
use fastrand::Rng;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::{
    Args, BY_KEY, BY_TAG, JOINED, LINK, QUERY_TIMEOUT, Reading, Role, joined_reads, writer,
};
use crate::{
    Note,
    database::TTL,
    journal::{Line, now},
    replica::{
        LEASE, TIMEOUT,
        workload::{GROUP, ROWS, attempt, group, load_time, record_read},
    },
    wait::{PATIENCE, POLL},
};

/// Several, so that reads arrive while a pass is under way, and share passes and loads.
const TASKS: usize = 4;
const CAPACITY: usize = 100;
/// The share of the hits on joined values that are audited.
const AUDITED: f64 = 0.25;

/// The queries that give each of some keys with its value.
const ROW: &str =
    "SELECT id::text, id || ' ' || base + counter FROM rows, life WHERE id::text = ANY($1)";
const JOIN: &str = "SELECT links.id::text, row_id || ' ' || base + counter \
                    FROM links JOIN rows ON rows.id = row_id, life WHERE links.id::text = ANY($1)";

/// Rows and the values that a read gave for them. A value is its row and its version.
type Found = Vec<(usize, String)>;

struct Reader {
    pool: PgPool,
    by_key: Cache<String>,
    by_tag: Cache<String>,
    /// A page lists a group's rows. It has no source, and derives from `by_key`.
    pages: Cache<String>,
    joined: Cache<String>,
}

pub(super) async fn read(args: &Args, pool: PgPool, mut seeds: Rng) -> Result<()> {
    let (reader, mut tasks) = (Arc::new(Reader::open(args, pool).await?), JoinSet::new());
    for _ in 0..TASKS {
        tasks.spawn(Arc::clone(&reader).keep_reading(seeds.fork()));
    }
    tokio::join!(reader.keep_counting(), tasks.join_all());
    Ok(())
}

/// Tries again, since a busy machine can miss the short deadline.
async fn patiently<T>(set_up: impl AsyncFn() -> Result<T, cascache::Error>) -> Result<T> {
    let started = Instant::now();
    loop {
        match set_up().await {
            Err(_) if started.elapsed() < PATIENCE / 2 => sleep(POLL).await,
            opened => return Ok(opened?),
        }
    }
}

impl Reader {
    async fn open(args: &Args, pool: PgPool) -> Result<Self> {
        let source =
            patiently(async || SqlSource::builder(pool.clone()).timeout(TIMEOUT).open().await)
                .await?;
        let source = if args.reading == Reading::Strict { source.strict() } else { source };
        let store =
            RedisStore::builder(&args.redis).timeout(TIMEOUT).leases(LEASE).connect_lazy()?;
        let build = |builder: CacheBuilder<String>| match args.role {
            Role::Shared => builder.ttl(TTL).build(store.clone(), Utf8),
            Role::Near => builder.ttl(TTL).near_cache(CAPACITY).build(store.clone(), Utf8),
            Role::InMemory | Role::Writer => builder.ttl(TTL).in_memory(CAPACITY),
        };
        let by_key = build(Cache::builder(BY_KEY).source(&source))?;
        let by_tag = build(Cache::builder(BY_TAG).source(&source))?;
        let pages = build(Cache::builder("page").derives_from(&by_key))?;
        let joined =
            patiently(async || Cache::builder(JOINED).reads(&source, joined_reads()).await);
        let joined = build(joined.await?.audit_hits(AUDITED))?;
        Ok(Self { pool, by_key, by_tag, pages, joined })
    }

    async fn keep_reading(self: Arc<Self>, mut random: Rng) {
        loop {
            let mut row = random.usize(..ROWS);
            // No read starts as soon after a commit as that of its own writer.
            if random.u16(..512) == 0 {
                row = writer::pick(&mut random);
                writer::autocommit(&self.pool, row).await;
            }
            let started = now();
            let found = attempt(self.request(row, &mut random), Note::FailedRead).await;
            if found.is_none() || random.u8(..4) == 0 {
                sleep(Duration::from_millis(random.u64(1..24))).await;
            }
            found.iter().flatten().for_each(|(row, value)| record_read(*row, started, value));
        }
    }

    /// One read, three under `as_of_now`, or one that is dropped on its way.
    async fn request(&self, row: usize, random: &mut Rng) -> Result<Found> {
        match random.u8(..16) {
            0 => {
                let limit = Duration::from_micros(random.u64(..2000));
                timeout(limit, self.read(row, random)).await.unwrap_or_else(|_| Ok(Vec::new()))
            }
            1..4 => {
                cascache::as_of_now(async {
                    let mut found = self.read(row, random).await?;
                    for _ in 0..2 {
                        found.extend(self.read(random.usize(..ROWS), random).await?);
                    }
                    Ok(found)
                })
                .await
            }
            _ => self.read(row, random).await,
        }
    }

    async fn read(&self, row: usize, random: &mut Rng) -> Result<Found> {
        let (key, delay) = (row.to_string(), load_time(random));
        let name = format!("group:{}", row / GROUP);
        let load =
            async || anyhow::Ok(self.query(ROW, vec![key.clone()], delay).await?.remove(0).1);
        let values = match random.u8(..10) {
            0 => return Ok(self.by_key.get(&key).await?.map(|it| (row, it)).into_iter().collect()),
            1 => self.batch(row, delay).await?,
            2 | 3 => {
                let render = async || anyhow::Ok(self.batch(row, delay).await?.join(","));
                self.pages.get_or_load(&name, render).await?.split(',').map(Into::into).collect()
            }
            4 | 5 => {
                let value = self.by_tag.entry(&key).tags([name]).get_or_load(load).await?;
                return Ok(vec![(row, value)]);
            }
            6 | 7 => {
                let link = (row + LINK).to_string();
                let load = async || {
                    anyhow::Ok(self.query(JOIN, vec![link.clone()], delay).await?.remove(0).1)
                };
                return Ok(vec![(row, self.joined.get_or_load(&link, load).await?)]);
            }
            _ => return Ok(vec![(row, self.by_key.get_or_load(&key, load).await?)]),
        };
        Ok(group(row).0.zip(values).collect())
    }

    /// The values of the group of `row`, in order.
    async fn batch(&self, row: usize, delay: Duration) -> Result<Vec<String>> {
        let keys = group(row).1;
        let mut found =
            self.by_key.get_many_or_load(&keys, |keys| self.query(ROW, keys, delay)).await?;
        Ok(keys.iter().map(|key| found.remove(key).unwrap_or_default()).collect())
    }

    /// Reads the database, and then takes a while to answer, so that writes can overtake it.
    async fn query(
        &self,
        sql: &'static str,
        keys: Vec<String>,
        delay: Duration,
    ) -> Result<Vec<(String, String)>> {
        Note::Load.record();
        let query = sqlx::query_as(sql);
        let rows = timeout(QUERY_TIMEOUT, query.bind(&keys).fetch_all(&self.pool)).await??;
        ensure!(rows.len() == keys.len(), "the database's new life has not begun");
        if !delay.is_zero() {
            sleep(delay).await;
        }
        Ok(rows)
    }

    /// Takes the hits from the stats, since hooks would keep reads off the fastest path.
    async fn keep_counting(&self) {
        let mut recorded = [0; 7];
        loop {
            sleep(POLL).await;
            let stats = [&self.by_key, &self.by_tag, &self.pages, &self.joined].map(Cache::stats);
            let counts = [
                (Note::NearHit, stats.iter().map(|it| it.near_hits).sum()),
                (Note::StoreHit, stats.iter().map(|it| it.hits.saturating_sub(it.near_hits)).sum()),
                (Note::TaggedHit, stats[1].hits),
                (Note::DerivedHit, stats[2].hits),
                (Note::JoinedHit, stats[3].hits),
                (Note::Audit, stats[3].audits),
                (Note::AuditFailure, stats[3].audit_failures),
            ];
            for ((note, count), recorded) in counts.into_iter().zip(&mut recorded) {
                if count > *recorded {
                    Line::Note(note, count - *recorded).record();
                    *recorded = count;
                }
            }
        }
    }
}
