//! Conditional writes, and the fences of other keys that they depend on.

use std::{collections::HashMap, time::Duration};

use cascache_core::{Error, Fence, StorageKey, Write, WriteOutcome, limits::MAX_TAGS};

use crate::{
    backend::Backend,
    operation::{Extend, Put, key_bytes},
    routing::Many,
};

pub(crate) async fn write(backend: &Backend, writes: &[Write]) -> Result<Vec<WriteOutcome>, Error> {
    // One script cannot reach across slots, and should not walk a whole large batch.
    let most_inline = if backend.router.is_clustered() { 0 } else { MAX_TAGS };
    if writes.iter().all(|write| write.requires.len() <= most_inline) {
        let puts = writes.iter().map(|write| put(write, &write.requires)).collect();
        return backend.put.all(puts).await;
    }
    Box::pin(check_then_write(backend, writes)).await
}

/// An invalidate may land between the two steps. The frame then carries a dead fence, and no read
/// serves it.
async fn check_then_write(backend: &Backend, writes: &[Write]) -> Result<Vec<WriteOutcome>, Error> {
    let mut needed: HashMap<&(StorageKey, Fence), Duration> = HashMap::new();
    for write in writes {
        for required in &write.requires {
            let ttl = needed.entry(required).or_default();
            *ttl = write.ttl.max(*ttl);
        }
    }
    let (required, extends): (Vec<_>, Many<_>) = (needed.into_iter())
        .map(|(required @ (key, fence), ttl)| {
            (required, Extend { key: key_bytes(key), fence: Some(*fence), ttl })
        })
        .unzip();
    let live = backend.extend.all(extends).await?;
    let live: HashMap<_, _> = required.into_iter().zip(live).collect();

    let (indexes, puts): (Vec<_>, Many<_>) = (writes.iter().enumerate())
        .filter(|(_, write)| write.requires.iter().all(|required| live[required]))
        .map(|(index, write)| (index, put(write, &[])))
        .unzip();
    let mut outcomes = vec![WriteOutcome::VersionMismatch; writes.len()];
    for (index, outcome) in indexes.into_iter().zip(backend.put.all(puts).await?) {
        outcomes[index] = outcome;
    }
    Ok(outcomes)
}

fn put(write: &Write, requires: &[(StorageKey, Fence)]) -> Put {
    Put {
        key: key_bytes(&write.key),
        value: write.frame.clone(),
        ttl: write.ttl,
        fence: write.fence,
        requires: requires.iter().map(|(key, fence)| (key_bytes(key), *fence)).collect(),
    }
}
