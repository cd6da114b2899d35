//! A source, as the one cache sees it that has declared its reads.

use std::sync::{Arc, OnceLock, Weak};

use cascache_core::{
    BoxFuture, Error,
    source::{Declaration, Declared, Source, Subscriber, Subscription},
};

use super::SqlSource;
use crate::{
    dialect::Dialect,
    follow::FollowedCache,
    reads::{Installed, Reads},
};

struct DeclaredReads<V, DB: Dialect> {
    source: SqlSource<DB>,
    reads: Installed<V>,
    cache: OnceLock<Weak<FollowedCache>>,
}

impl<V: 'static, DB: Dialect> Declaration<V, SqlSource<DB>> for Reads<V> {
    fn install<'a>(
        self,
        source: &'a SqlSource<DB>,
        namespace: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Declared<V>>, Error>> {
        Box::pin(async move {
            let reads = self.install_in(source.follower.database(), namespace).await?;
            source.follower.check_catalog();
            let (source, cache) = (source.clone(), OnceLock::new());
            Ok(Arc::new(DeclaredReads { source, reads, cache }) as _)
        })
    }
}

impl<V: 'static, DB: Dialect> Source for DeclaredReads<V, DB> {
    fn subscribe(&self, cache: Weak<dyn Subscriber>) -> Result<Box<dyn Subscription>, Error> {
        let subscription = self.source.subscription(&cache)?;
        _ = subscription.cache.needed_rules.set(self.reads.rules.clone());
        _ = self.cache.set(Arc::downgrade(&subscription.cache));
        Ok(Box::new(subscription))
    }
}

impl<V: 'static, DB: Dialect> Declared<V> for DeclaredReads<V, DB> {
    fn digest(&self) -> u32 {
        self.reads.digest
    }

    fn tags(&self, key: &str, value: Option<&V>) -> Option<Vec<String>> {
        let warn = |message: &&'static str| {
            self.cache.get().and_then(Weak::upgrade).inspect(|cache| cache.warn(message));
        };
        self.reads.tags(key, value).inspect_err(warn).ok()
    }
}
