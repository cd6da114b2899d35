//! A process that reads, and prints its counts.

use std::time::{Duration, Instant};

use anyhow::Result;
use cascache::sql::sqlx::{self, PgPool};

use super::{Args, COMMITTED, FOREIGN, Service};

const PAUSE: Duration = Duration::from_millis(2);
const REPORT_INTERVAL: Duration = Duration::from_millis(50);

/// Prints lines of `reads hits stale committed foreign`. The last two are the versions that the
/// cache holds of the two rows, or -1.
pub(super) async fn read(args: &Args) -> Result<()> {
    let service = args.open(args.store().connect_lazy()?).await?;
    let (mut reads, mut stale, mut reported) = (0_u64, 0_u64, Instant::now());
    loop {
        if let Ok(is_stale) = judge(&service).await {
            reads += 1;
            stale += u64::from(is_stale);
        }
        _ = through_cache(&service, FOREIGN).await;
        if reported.elapsed() >= REPORT_INTERVAL {
            let held = async |id| service.rows.get(id).await.ok().flatten().unwrap_or("-1".into());
            let (committed, foreign) = (held(COMMITTED).await, held(FOREIGN).await);
            println!("{reads} {} {stale} {committed} {foreign}", service.rows.stats().hits);
            reported = Instant::now();
        }
        tokio::time::sleep(PAUSE).await;
    }
}

/// Whether the cache gives an older version than was visible before it was asked.
async fn judge(service: &Service) -> Result<bool> {
    let visible: u64 = version(&service.pool, COMMITTED).await?.parse()?;
    Ok(through_cache(service, COMMITTED).await? < visible)
}

async fn through_cache(service: &Service, id: &str) -> Result<u64> {
    Ok(service.rows.get_or_load(id, || version(&service.pool, id)).await?.parse()?)
}

async fn version(pool: &PgPool, id: &str) -> sqlx::Result<String> {
    let query = sqlx::query_scalar("SELECT version::text FROM rows WHERE id = $1");
    query.bind(id).fetch_one(pool).await
}
