//! Act three: another connection writes, and the very next read of a strict cache is current.

use cascache::BoxError;

use crate::users::Database;

/// What the caches do after the first row has changed.
pub(crate) struct Served {
    /// What the plain cache and cascache serve for that row.
    pub(crate) changed: [String; 2],
    /// Whether cascache still answers the second row from memory.
    pub(crate) other_row_hits: bool,
}

pub(crate) async fn play() -> Result<Served, BoxError> {
    let database = Database::create().await?;
    let caches = database.caches(&database.source.strict()).await?;

    database.update_from_outside("1").await?;
    let changed = caches.serve("1").await?;

    let hits = caches.hits();
    caches.serve("2").await?;
    database.pool.close().await;
    Ok(Served { changed, other_row_hits: caches.hits() > hits })
}

#[tokio::test]
async fn the_very_next_read_is_current_and_the_other_row_stays_cached() {
    let served = play().await.unwrap();
    assert_eq!(served.changed, [crate::OLD, crate::NEW]);
    assert!(served.other_row_hits);
}
