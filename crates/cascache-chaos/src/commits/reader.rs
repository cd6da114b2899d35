//! A process that reads, and writes what it saw to a journal.

use std::time::{Duration, Instant};

use anyhow::Result;
use cascache::sql::sqlx::{self, PgPool};
use cascache_testkit::Floor;

use super::{Args, COMMITTED, FOREIGN, Service};
use crate::{
    Note,
    journal::{Line, Reads, now},
};

const PAUSE: Duration = Duration::from_millis(2);
/// How often it says what its cache holds.
const REPORT_INTERVAL: Duration = Duration::from_millis(50);

pub(super) async fn read(args: &Args) -> Result<()> {
    let service = args.open(args.store().connect_lazy()?).await?;
    let mut reported = Instant::now();
    loop {
        if look_and_read(&service).await.is_err() {
            Note::FailedRead.record();
        }
        _ = through_cache(&service, FOREIGN).await;
        if reported.elapsed() >= REPORT_INTERVAL {
            let held = async |id| service.rows.get(id).await.ok()??.parse().ok();
            Line::Holds(held(COMMITTED).await.zip(held(FOREIGN).await)).record();
            reported = Instant::now();
        }
        tokio::time::sleep(PAUSE).await;
    }
}

/// A version that the database has shown binds the next read here, and later ones in any process.
async fn look_and_read(service: &Service) -> Result<()> {
    let visible = version(&service.pool, COMMITTED).await?.parse()?;
    let (before, started) = (service.rows.stats(), now());
    Line::Floor(0, Floor { version: visible, since: started - 1 }).record();
    let found = through_cache(service, COMMITTED).await?;
    let after = service.rows.stats();
    let way = match (after.near_hits > before.near_hits, after.hits > before.hits) {
        (true, _) => Note::NearHit,
        (_, true) => Note::StoreHit,
        _ => Note::Load,
    };
    way.record();
    Line::Reads(Reads::one(0, found, started)).record();
    Ok(())
}

async fn through_cache(service: &Service, id: &str) -> Result<u64> {
    Ok(service.rows.get_or_load(id, || version(&service.pool, id)).await?.parse()?)
}

async fn version(pool: &PgPool, id: &str) -> sqlx::Result<String> {
    let query = sqlx::query_scalar("SELECT version::text FROM rows WHERE id = $1");
    query.bind(id).fetch_one(pool).await
}
