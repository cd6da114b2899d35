//! The future of [`Cache::get`]. It is written by hand because the poll of an `async fn` cannot be
//! marked for inlining, and the call is a measurable part of an in-process hit.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use cascache_core::{BoxFuture, Error, Namespace};

use super::Cache;
use crate::{
    engine::{Call, Options, Quick},
    storage::Value,
};

pub(super) struct Get<'a, V> {
    cache: &'a Cache<V>,
    key: &'a str,
    reading: Option<BoxFuture<'a, Result<Option<V>, Error>>>,
}

impl<'a, V: Value> Get<'a, V> {
    pub(super) fn new(cache: &'a Cache<V>, key: &'a str) -> Self {
        Self { cache, key, reading: None }
    }

    #[inline(never)]
    fn poll_storage(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<V>, Error>> {
        let (engine, key) = (&self.cache.engine, self.key);
        let read = || -> BoxFuture<'a, _> {
            Box::pin(async move {
                Namespace::check_key(key)?;
                Ok(engine.get(&[key], Call::new(Options::NONE, true, None)).await?.pop().flatten())
            })
        };
        self.reading.get_or_insert_with(read).as_mut().poll(cx)
    }
}

impl<V: Value> Future for Get<'_, V> {
    type Output = Result<Option<V>, Error>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if self.reading.is_none()
            && let Quick::Hit(value) = self.cache.engine.quick(self.key, Options::NONE, true, false)
        {
            return Poll::Ready(Ok(value));
        }
        self.poll_storage(cx)
    }
}
