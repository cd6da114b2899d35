//! The future of [`Cache::get`]. It is written by hand because the poll of an `async fn` cannot be
//! marked for inlining, and the call is a measurable part of an in-process hit.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use cascache_core::{BoxFuture, Error, Namespace};

use super::Cache;
use crate::{
    engine::{Absence, Call, Intent, Options, Quick},
    futures::boxed,
    key::Key,
    storage::Value,
};

pub(super) struct Get<'a, V, K: ?Sized> {
    cache: &'a Cache<V, K>,
    key: &'a K,
    reading: Option<BoxFuture<'a, Result<Option<V>, Error>>>,
}

impl<'a, V: Value, K: Key + ?Sized> Get<'a, V, K> {
    pub(super) fn new(cache: &'a Cache<V, K>, key: &'a K) -> Self {
        Self { cache, key, reading: None }
    }

    #[inline(never)]
    fn poll_storage(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<V>, Error>> {
        let (engine, key) = (&self.cache.engine, self.key);
        let read = move || async move {
            let key = key.key_text();
            Namespace::check_key(&key)?;
            let call = Call::single(Options::NONE, Absence::Accepted);
            Ok(engine.get(&[&key], call).await?.pop().flatten())
        };
        self.reading.get_or_insert_with(|| boxed(read)).as_mut().poll(cx)
    }
}

impl<V: Value, K: Key + ?Sized> Future for Get<'_, V, K> {
    type Output = Result<Option<V>, Error>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if self.reading.is_none()
            && let Quick::Hit(value) = self.cache.quick(self.key, Options::NONE, Intent::Get)
        {
            return Poll::Ready(Ok(value));
        }
        self.poll_storage(cx)
    }
}
