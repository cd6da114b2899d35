//! Removes a namespace's keys a few at a time, so that Redis is never held up.

use cascache_core::{BoxFuture, Error, ErrorKind, KeyKind, Namespace};
use futures_util::future::join_all;

use crate::{
    backend::Backend,
    operation::Unlink,
    routing::{Cluster, Journal, Link, Scan, SlotMap},
};

/// The most sweeps of a cluster whose slots keep moving.
const MAX_SWEEPS: usize = 8;

pub(crate) fn clear<'a>(
    backend: &'a Backend,
    namespace: &Namespace,
) -> BoxFuture<'a, Result<(), Error>> {
    let pattern = pattern(namespace);
    Box::pin(async move {
        match backend.router.cluster() {
            None => sweep(backend, &*backend.router.link(0).await?, &pattern).await,
            Some(cluster) => clear_cluster(backend, cluster, &pattern).await,
        }
    })
}

/// A key escapes a sweep by migrating to a node that has already been swept. To escape two in a
/// row it must migrate twice, and then its slot has changed owner in between. So a slot is done
/// once it has kept one owner through two sweeps.
async fn clear_cluster(backend: &Backend, cluster: &Cluster, pattern: &str) -> Result<(), Error> {
    let mut steady_sweeps = vec![0_u8; SlotMap::SLOTS];
    let (mut before, mut primaries) = cluster.survey().await?;
    for _ in 0..MAX_SWEEPS {
        let sweeps = join_all(primaries.iter().map(|link| sweep(backend, link, pattern))).await;
        sweeps.into_iter().collect::<Result<(), _>>()?;
        let after;
        (after, primaries) = cluster.survey().await?;
        for ((steady, old), new) in
            steady_sweeps.iter_mut().zip(before.owners()).zip(after.owners())
        {
            *steady = if *steady >= 2 || old == new { *steady + 1 } else { 0 };
        }
        if steady_sweeps.iter().all(|&steady| steady >= 2) {
            return Ok(());
        }
        before = after;
    }
    let message = format!("the same slots kept moving through {MAX_SWEEPS} sweeps of the cluster");
    Err(Error::new(ErrorKind::Store, message))
}

/// The keys are routed afresh, which follows any that have moved since they were listed.
async fn sweep(backend: &Backend, link: &Link, pattern: &str) -> Result<(), Error> {
    let mut scan = Scan::new(link.connection(), pattern);
    while let Some(keys) = scan.next().await? {
        backend.unlink.all(keys.into_iter().map(Unlink).collect()).await?;
    }
    link.record(Journal::note_clear)
}

/// Matches the namespace's entries, tags and batches, and not its lease state.
fn pattern(namespace: &Namespace) -> String {
    let mut pattern = String::new();
    for character in namespace.prefix().chars() {
        if matches!(character, '*' | '?' | '[' | ']' | '\\') {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    let [entry, tag, batch] = [KeyKind::Entry, KeyKind::Tag, KeyKind::Batch].map(KeyKind::mark);
    format!("{pattern}[{entry}{tag}{batch}]*")
}
