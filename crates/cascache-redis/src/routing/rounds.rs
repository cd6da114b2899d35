//! Reads of one large value, which go to Redis one at a time.
//!
//! The callers that arrive while a copy is on its way share the next one, since theirs would have
//! queued behind it on the connection anyway. They never take the copy that is on its way: it could
//! be from before an invalidation that they have seen return.

use std::{collections::HashMap, mem, sync::Arc};

use bytes::Bytes;
use cascache_core::Error;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Operation, Router};
use crate::task::{requeue, runtime_gone};

type Caller<O> = (O, oneshot::Sender<Result<<O as Operation>::Output, Error>>);

/// The callers of each key's next round. A key is here exactly as long as it has a [`Reader`].
type Waiting<O> = Arc<Mutex<HashMap<Bytes, Vec<Caller<O>>>>>;

pub(super) struct Rounds<O: Operation>(Waiting<O>);

/// Runs one key's rounds in a task of its own, so that no caller depends on another being polled.
struct Reader<O: Operation> {
    waiting: Waiting<O>,
    /// `None` once it has given the key up.
    key: Option<Bytes>,
}

impl<O: Operation<Output: Clone>> Rounds<O> {
    pub(super) fn new() -> Self {
        Self(Arc::default())
    }

    pub(super) async fn read(&self, router: &Arc<Router>, read: O) -> Result<O::Output, Error> {
        let (key, (caller, result)) = (read.key().clone(), oneshot::channel());
        let is_first = {
            let mut waiting = self.0.lock();
            let is_first = !waiting.contains_key(&key);
            let callers = waiting.entry(key.clone()).or_default();
            // The list grows only for callers that still wait.
            if callers.len() == callers.capacity() {
                callers.retain(|(_, caller)| !caller.is_closed());
            }
            callers.push((read, caller));
            is_first
        };
        if is_first {
            let reader = Reader { waiting: Arc::clone(&self.0), key: Some(key) };
            tokio::spawn(reader.run(Arc::clone(router)));
        }
        result.await.unwrap_or_else(|_| Err(runtime_gone()))
    }
}

impl<O: Operation<Output: Clone>> Reader<O> {
    async fn run(mut self, router: Arc<Router>) {
        loop {
            requeue().await;
            let callers = self.next_round();
            let Some((read, _)) = callers.first() else { return };
            let result = router.run_alone(read).await;
            for (_, caller) in callers {
                let _ = caller.send(result.clone());
            }
        }
    }

    /// The callers that one read can answer. If none is waiting, it gives the key up.
    fn next_round(&mut self) -> Vec<Caller<O>> {
        let mut waiting = self.waiting.lock();
        let Some(callers) = self.key.as_ref().and_then(|key| waiting.get_mut(key)) else {
            return Vec::new();
        };
        let mut round: Vec<Caller<O>> = Vec::with_capacity(callers.len());
        for caller in mem::take(callers) {
            match round.first().is_none_or(|(first, _)| first.answers(&caller.0)) {
                true => round.push(caller),
                false => callers.push(caller),
            }
        }
        if let Some(key) = self.key.take_if(|_| round.is_empty()) {
            waiting.remove(&key);
        }
        round
    }
}

impl<O: Operation> Drop for Reader<O> {
    fn drop(&mut self) {
        if let Some(key) = &self.key {
            let _unanswered = self.waiting.lock().remove(key);
        }
    }
}
