//! Roles that do one thing and exit.

use std::{convert::Infallible, path::Path};

use cascache::{Cache, Error};
use futures_util::future::try_join_all;
use tokio::time::sleep;

use super::workload::{record_read, sample};
use crate::{Note, journal::now, wait::POLL};

const CALLERS: u64 = 200;

/// Appends 1.2 MB to a log that keeps 1 MiB.
pub(super) async fn flood(cache: &Cache<String>) -> Result<(), Error> {
    let keys = ["a".repeat(30_000), "b".repeat(30_000)];
    for _ in 0..20 {
        cache.invalidate_many(&keys).await?;
    }
    cache.close().await
}

/// Asks for row 0 many times at once. No load ends before the file `gate` exists.
pub(super) async fn crowd(cache: &Cache<String>, gate: &Path) -> Result<(), Error> {
    let load = async || {
        Note::Load.record();
        while !gate.exists() {
            sleep(POLL).await;
        }
        Ok::<_, Infallible>(sample("0"))
    };
    let call = async |_| {
        let started = now();
        cache.get_or_load("0", load).await.map(|value| record_read(0, started, &value))
    };
    let announce = async {
        while cache.stats().misses < CALLERS {
            sleep(POLL).await;
        }
        Note::Crowded.record();
    };
    tokio::join!(try_join_all((0..CALLERS).map(call)), announce).0.map(drop)
}
