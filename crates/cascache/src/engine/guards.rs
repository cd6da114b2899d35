//! The user's last word on a hit.

use std::collections::HashSet;

use cascache_core::{BoxError, BoxFuture, Error, ErrorKind};
use futures_util::future::join_all;

/// The most calls of a one-key guard that run at once for a batch.
const CONCURRENCY: usize = 32;

type Verdict<T> = BoxFuture<'static, Result<T, BoxError>>;
type SingleGuard<V> = Box<dyn Fn(&str, &V) -> Verdict<bool> + Send + Sync>;
type BatchGuard<V> = Box<dyn Fn(&[(&str, &V)]) -> Verdict<Vec<String>> + Send + Sync>;

/// The index of a rejected hit, and the guard's failure if that is why.
type Veto = (usize, Option<Error>);

pub(crate) struct Guards<V> {
    pub(crate) single: Option<SingleGuard<V>>,
    pub(crate) batch: Option<BatchGuard<V>>,
}

impl<V: Sync> Guards<V> {
    pub(super) fn is_empty(&self) -> bool {
        self.single.is_none() && self.batch.is_none()
    }

    /// Asks the guard that suits the call, or else the one that there is.
    pub(super) async fn vetoes(&self, hits: &[(&str, &V)], is_batch: bool) -> Vec<Veto> {
        match (&self.single, &self.batch) {
            (Some(_), Some(batch)) if is_batch => ask_together(batch, hits).await,
            (Some(single), _) => ask_each(single, hits).await,
            (None, Some(batch)) => ask_together(batch, hits).await,
            (None, None) => Vec::new(),
        }
    }
}

async fn ask_each<V: Sync>(guard: &SingleGuard<V>, hits: &[(&str, &V)]) -> Vec<Veto> {
    let mut verdicts = Vec::with_capacity(hits.len());
    for chunk in hits.chunks(CONCURRENCY) {
        let asked: Vec<_> = chunk.iter().map(|(key, value)| guard(key, value)).collect();
        verdicts.extend(join_all(asked).await);
    }
    let veto = |(at, verdict)| match verdict {
        Ok(true) => None,
        Ok(false) => Some((at, None)),
        Err(cause) => Some((at, Some(failure(cause)))),
    };
    verdicts.into_iter().enumerate().filter_map(veto).collect()
}

async fn ask_together<V: Sync>(guard: &BatchGuard<V>, hits: &[(&str, &V)]) -> Vec<Veto> {
    let verdict = guard(hits).await.map(HashSet::<String>::from_iter).map_err(failure);
    // The guard meant to reject something, and there is no telling what.
    let verdict = verdict.and_then(|rejected| {
        match hits.iter().filter(|(key, _)| rejected.contains(*key)).count() == rejected.len() {
            true => Ok(rejected),
            false => Err(failure("it rejected a key that it was not given".into())),
        }
    });
    let veto = |(at, (key, _)): (usize, &(&str, &V))| match &verdict {
        Ok(rejected) => rejected.contains(*key).then_some((at, None)),
        Err(error) => Some((at, Some(error.clone()))),
    };
    hits.iter().enumerate().filter_map(veto).collect()
}

fn failure(cause: BoxError) -> Error {
    Error::with_source(ErrorKind::Load, "the read guard failed", cause)
}
