//! Filling one key by hand.

use cascache_core::{Error, Life, Namespace, WriteOutcome};

use super::{Cache, read::unanswered};
use crate::{
    engine::{Call, Options, Put},
    outcome::Version,
};

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// The current version of `key`. Take it **before** reading the source, and pass it to
    /// [`set_if_version`](Self::set_if_version) with what was read.
    ///
    /// # Errors
    /// If the key is invalid, the cache is closed, or the store fails.
    pub async fn snapshot_version(&self, key: &str) -> Result<Version, Error> {
        self.snapshot_one(key, Options::NONE).await
    }

    /// Stores `value` only while `version` is current.
    ///
    /// # Errors
    /// If the key is invalid, the cache is closed, or the store fails. Also if the value is too
    /// large or cannot be encoded: the key's old value is then removed.
    ///
    /// # Cancel safety
    /// A dropped call may still have written.
    pub async fn set_if_version(
        &self,
        key: &str,
        value: V,
        version: Version,
    ) -> Result<WriteOutcome, Error> {
        Ok(self.set_one(key, &value, &version, Options::NONE, None).await?.0)
    }

    /// Invalidates `key`, which fences off its loads in flight, and then stores `value` in this
    /// cache and every layer below it. Returns the outcome in this one.
    ///
    /// **Use it only when a key has one writer at a time.** Two writers can commit in one order and
    /// `put` in the other, and no fence can tell: the older value would stay cached. They need
    /// [`invalidate`](Self::invalidate) instead. Whoever invalidates the key's tag or clears the
    /// cache is such a writer too.
    ///
    /// # Errors
    /// As `invalidate` and [`set_if_version`](Self::set_if_version). After an error, or if the call
    /// is dropped, the key is invalidated or will be.
    pub async fn put(&self, key: &str, value: V) -> Result<WriteOutcome, Error> {
        self.put_one(key, value, Options::NONE).await
    }

    pub(super) async fn snapshot_one(
        &self,
        key: &str,
        options: &Options,
    ) -> Result<Version, Error> {
        Namespace::check_key(key)?;
        self.engine
            .snapshot(&[key], Call::new(options, true, None))
            .await?
            .pop()
            .ok_or_else(unanswered)
    }

    pub(super) async fn set_one(
        &self,
        key: &str,
        value: &V,
        version: &Version,
        options: &Options,
        limit: Option<Life>,
    ) -> Result<(WriteOutcome, Option<Life>), Error> {
        Namespace::check_key(key)?;
        options.check()?;
        if version.stamp.as_ref().is_some_and(|stamp| !options.are_on(stamp)) {
            return Err(Error::invalid_input(
                "the version lacks one of these tags: name them when you call snapshot_version",
            ));
        }
        let put = [Put { key, value, version, limit }];
        let (mut written, mut lives) = self.engine.set(&put, options.ttl).await?;
        Ok((written.fills.pop().ok_or_else(unanswered)??, lives.pop().flatten()))
    }

    pub(crate) async fn put_one(
        &self,
        key: &str,
        value: V,
        options: &Options,
    ) -> Result<WriteOutcome, Error> {
        // The source has changed, so the old value goes even if the new one cannot be stored.
        self.invalidate(key).await?;
        let lower = self.engine.lower_layers().into_iter().map(|engine| Self { engine });
        let mut layers = Vec::new();
        for layer in lower.chain([self.clone()]).rev() {
            let version = layer.snapshot_one(key, options).await?;
            layers.push((layer, version));
        }
        let (mut outcome, mut limit) = (WriteOutcome::Disabled, None);
        for (layer, version) in layers.into_iter().rev() {
            let (written, life) = layer.set_one(key, &value, &version, options, limit).await?;
            (outcome, limit) = (written, Some(life.unwrap_or(Life::ENDED)));
            // Somebody has invalidated the key since, and is on the way up.
            if outcome == WriteOutcome::VersionMismatch {
                break;
            }
        }
        Ok(outcome)
    }
}
