//! A program that updates products at a steady rate, and knows nothing of any cache.

use std::{
    ops::Range,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use cascache_benches::callers::one_thread;
use sqlx::{Connection, PgConnection};

const WRITES_A_SECOND: u32 = 150;
pub(super) const UPDATE: &str = "UPDATE products SET version = version + 1 WHERE id = $1";

/// Runs `work` while another thread runs `update` in autocommit, on random `ids`. It also returns
/// the writes a second that the thread reached.
pub(super) fn beside_writes<T>(
    url: &str,
    update: &'static str,
    ids: Range<usize>,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, f64)> {
    let (runtime, done) = (one_thread()?, AtomicBool::new(false));
    let mut connection = runtime.block_on(PgConnection::connect(url))?;
    let write = async {
        let (started, mut writes, mut random) = (Instant::now(), 0, fastrand::Rng::with_seed(1));
        let mut ticks = tokio::time::interval(Duration::from_secs(1) / WRITES_A_SECOND);
        while !done.load(Relaxed) {
            ticks.tick().await;
            let id = random.usize(ids.clone()) as i32;
            sqlx::query(update).bind(id).execute(&mut connection).await?;
            writes += 1;
        }
        anyhow::Ok(f64::from(writes) / started.elapsed().as_secs_f64())
    };
    thread::scope(|scope| {
        let writer = scope.spawn(|| runtime.block_on(write));
        let outcome = {
            let _stop = Stop(&done);
            work()
        };
        let rate = writer.join().map_err(|_| anyhow!("the writer panicked"))??;
        Ok((outcome?, rate))
    })
}

/// Ends the writes even if the work panics.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
