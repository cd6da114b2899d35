//! A plain cache and cascache, behind one interface.

use std::{convert::Infallible, time::Duration};

use cascache::{
    Cache, Error,
    core::{Item, Provider},
};

pub(crate) const TTL: Duration = Duration::from_secs(30);

/// What a service asks of its cache.
pub(crate) trait Replica {
    async fn read(&self, key: &str, load: impl Load) -> Result<String, Error>;
    async fn invalidate(&self, key: &str) -> Result<(), Error>;
}

pub(crate) trait Load: Future<Output = String> + Send {}

impl<F: Future<Output = String> + Send> Load for F {}

/// Cache-aside with get, set and delete.
pub(crate) struct Plain<P>(pub(crate) P);

impl<P: Provider> Replica for Plain<P> {
    async fn read(&self, key: &str, load: impl Load) -> Result<String, Error> {
        if let Some(hit) = self.0.get(key).await? {
            return Ok(String::from_utf8_lossy(&hit).into_owned());
        }
        let value = load.await;
        self.0.set(Item::new(key, value.clone().into(), TTL)).await?;
        Ok(value)
    }

    async fn invalidate(&self, key: &str) -> Result<(), Error> {
        self.0.delete(key).await
    }
}

impl Replica for Cache<String> {
    async fn read(&self, key: &str, load: impl Load) -> Result<String, Error> {
        self.get_or_load(key, || async { Ok::<_, Infallible>(load.await) }).await
    }

    async fn invalidate(&self, key: &str) -> Result<(), Error> {
        Cache::invalidate(self, key).await
    }
}
