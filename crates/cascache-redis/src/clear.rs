//! Removes a namespace's keys a few at a time, so that Redis is never held up.

use cascache_core::{BoxFuture, Error, ErrorKind, KeyKind, Namespace};
use futures_util::future::join_all;

use crate::{
    backend::{Backend, Lanes},
    operation::Unlink,
    routing::{Link, Scan, SlotMap, Traffic},
};

/// The most sweeps of a cluster whose slots keep moving.
const MAX_SWEEPS: usize = 8;

pub(crate) fn clear<'a>(
    backend: &'a Backend,
    namespace: &Namespace,
) -> BoxFuture<'a, Result<(), Error>> {
    // The namespace's entries, tags and batches, and not its lease state.
    let [entry, tag, batch] = [KeyKind::Entry, KeyKind::Tag, KeyKind::Batch].map(KeyKind::mark);
    let pattern =
        backend.plan.prefix.pattern(namespace.prefix(), &format!("[{entry}{tag}{batch}]*"));
    Box::pin(async move {
        let lanes = backend.lanes()?;
        if !lanes.router.is_clustered() {
            sweep(&lanes, &*lanes.router.link(b"", Traffic::Urgent).await?, &pattern).await?;
        }
        clear_cluster(&lanes, &pattern).await
    })
}

/// Does nothing if there is only one primary. That is asked afresh, as a cluster may have grown.
///
/// A key escapes a sweep by migrating to a node that has already been swept. To escape two in a
/// row it must migrate twice, and then its slot has changed owner in between. So a slot is done
/// once it has kept one owner through two sweeps.
async fn clear_cluster(lanes: &Lanes, pattern: &str) -> Result<(), Error> {
    let Some((mut before, mut primaries)) = lanes.router.survey().await? else { return Ok(()) };
    let mut steady_sweeps = vec![0_u8; SlotMap::SLOTS];
    for _ in 0..MAX_SWEEPS {
        let sweeps = join_all(primaries.iter().map(|link| sweep(lanes, link, pattern))).await;
        sweeps.into_iter().collect::<Result<(), _>>()?;
        let Some((after, links)) = lanes.router.survey().await? else { break };
        for ((steady, old), new) in
            steady_sweeps.iter_mut().zip(before.owners()).zip(after.owners())
        {
            *steady = if *steady >= 2 || old == new { *steady + 1 } else { 0 };
        }
        if steady_sweeps.iter().all(|&steady| steady >= 2) {
            return Ok(());
        }
        (before, primaries) = (after, links);
    }
    let message = format!("the same slots kept moving through {MAX_SWEEPS} sweeps of the cluster");
    Err(Error::new(ErrorKind::Store, message))
}

/// The keys are routed afresh, which follows any that have moved since they were listed.
async fn sweep(lanes: &Lanes, link: &Link, pattern: &str) -> Result<(), Error> {
    let mut scan = Scan::new(link.connection(), pattern);
    while let Some(keys) = scan.next().await? {
        lanes.unlink.all(keys.into_iter().map(Unlink).collect()).await?;
    }
    link.record_clear()
}
