//! Conditional writes, and the fences of other keys that they depend on.

use std::{collections::HashMap, time::Duration};

use cascache_core::{Error, Fence, StorageKey, Write, WriteOutcome, limits::MAX_TAGS};

use crate::{
    backend::{Backend, Lanes},
    many::Many,
    operation::{Extend, Put},
};

pub(crate) async fn write(backend: &Backend, writes: &[Write]) -> Result<Vec<WriteOutcome>, Error> {
    let lanes = backend.lanes()?;
    // One script cannot reach across slots, and should not walk a whole large batch.
    let fits_one_script = || {
        let most = if lanes.router.goes_by_slot() { 0 } else { MAX_TAGS };
        writes.iter().all(|write| write.requires.len() <= most)
    };
    if fits_one_script() {
        let puts = writes.iter().map(|write| put(backend, write, &write.requires)).collect();
        let outcomes = lanes.put.all(puts).await;
        // Otherwise this very call has taught the router that the server has slots.
        if outcomes.is_ok() || fits_one_script() {
            return outcomes.map(Many::into_vec);
        }
    }
    Box::pin(check_then_write(backend, &lanes, writes)).await
}

/// An invalidate may land between the two steps. The frame then carries a dead fence, and no read
/// serves it.
async fn check_then_write(
    backend: &Backend,
    lanes: &Lanes,
    writes: &[Write],
) -> Result<Vec<WriteOutcome>, Error> {
    let mut needed: HashMap<&(StorageKey, Fence), Duration> = HashMap::new();
    for write in writes {
        for required in &write.requires {
            let ttl = needed.entry(required).or_default();
            *ttl = write.ttl.max(*ttl);
        }
    }
    let (required, extends): (Vec<_>, Vec<_>) = (needed.into_iter())
        .map(|(required @ (key, fence), ttl)| {
            (required, Extend { key: backend.key(key), fence: Some(*fence), ttl })
        })
        .unzip();
    let live = lanes.extend.all(Many::List(extends)).await?;
    let live: HashMap<_, _> = required.into_iter().zip(live).collect();

    let (indexes, puts): (Vec<_>, Vec<_>) = (writes.iter().enumerate())
        .filter(|(_, write)| write.requires.iter().all(|required| live[required]))
        .map(|(index, write)| (index, put(backend, write, &[])))
        .unzip();
    let mut outcomes = vec![WriteOutcome::VersionMismatch; writes.len()];
    for (index, outcome) in indexes.into_iter().zip(lanes.put.all(Many::List(puts)).await?) {
        outcomes[index] = outcome;
    }
    Ok(outcomes)
}

fn put(backend: &Backend, write: &Write, requires: &[(StorageKey, Fence)]) -> Put {
    Put {
        key: backend.key(&write.key),
        value: write.frame.clone(),
        ttl: write.ttl,
        fence: write.fence,
        requires: requires.iter().map(|(key, fence)| (backend.key(key), *fence)).collect(),
    }
}
