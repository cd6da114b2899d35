//! Reading and filling many keys.

use std::{collections::HashMap, time::Duration};

use cascache_core::{BoxError, BoxFuture, Error, WriteOutcome};

use super::{Cache, closures::ManyKeys};
use crate::{
    engine::{Call, Options, Put, Quick, Source, distinct_keys},
    outcome::{BatchOutcome, Lookup, Version},
};

/// A batch has up to 100,000 keys. Their order and repeats do not matter, and the number of round
/// trips does not grow with them. One invalid key fails the call.
impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// [`get`](Self::get) for many keys.
    pub async fn get_many<K: AsRef<str> + Sync>(&self, keys: &[K]) -> Result<Lookup<V>, Error> {
        let mut keys = distinct_keys(keys)?;
        let call = Call::new(Options::NONE, true, Some(keys.len()));
        let mut lookup = Lookup { found: HashMap::with_capacity(keys.len()), missing: Vec::new() };
        keys.retain(|&key| match self.engine.quick(key, Options::NONE, false, false) {
            Quick::Hit(Some(value)) => {
                lookup.found.insert(key.to_owned(), value);
                false
            }
            _ => true,
        });
        let read: BoxFuture<'_, _> = Box::pin(self.engine.get(&keys, call));
        for (&key, value) in keys.iter().zip(read.await?) {
            match value {
                Some(value) => _ = lookup.found.insert(key.to_owned(), value),
                None => lookup.missing.push(key.to_owned()),
            }
        }
        Ok(lookup)
    }

    /// [`get_or_load_optional`](Self::get_or_load_optional) for many keys. The result leaves out
    /// those that have no value.
    ///
    /// `load` is called once, with the keys that are neither cached nor being loaded by another
    /// caller, and not at all if there are none. Keys that it leaves out are absent; keys that it
    /// adds are ignored. It is called again only to take over from a load that was given up.
    ///
    /// # Errors
    /// If any key's load fails. What other loads returned is still cached.
    pub async fn get_many_or_load<K, F, Fut, I, E>(
        &self,
        keys: &[K],
        load: F,
    ) -> Result<HashMap<String, V>, Error>
    where
        K: AsRef<str> + Sync,
        F: FnMut(Vec<String>) -> Fut + Send,
        Fut: Future<Output = Result<I, E>> + Send,
        I: IntoIterator<Item = (String, V)>,
        E: Into<BoxError>,
    {
        self.load_many(keys, Options::NONE, Source::Borrowed(&mut ManyKeys::new(load))).await
    }

    /// [`snapshot_version`](Self::snapshot_version) for many keys.
    pub async fn snapshot_versions<K: AsRef<str> + Sync>(
        &self,
        keys: &[K],
    ) -> Result<HashMap<String, Version>, Error> {
        self.snapshot_many(keys, Options::NONE).await
    }

    /// [`set_if_version`](Self::set_if_version) for many keys, with `ttl` in place of the cache's
    /// if it is given.
    ///
    /// Each value is stored if its own version is current. With
    /// [batch entries](crate::CacheBuilder::batch_entries) on, the set is also stored as one frame
    /// if all are.
    ///
    /// # Errors
    /// If a key is invalid or comes twice, and then nothing is written. Also if the cache is closed
    /// or the store fails.
    pub async fn set_if_versions<K: AsRef<str> + Send + Sync>(
        &self,
        entries: impl IntoIterator<Item = (K, V, Version)>,
        ttl: Option<Duration>,
    ) -> Result<BatchOutcome, Error> {
        let entries: Vec<_> = entries.into_iter().collect();
        let mut options = Options::default();
        options.ttl = ttl;
        options.check()?;
        let mut keys = Vec::with_capacity(entries.len());
        let mut puts = Vec::with_capacity(entries.len());
        for (key, value, version) in &entries {
            keys.push(key.as_ref());
            puts.push(Put { key: key.as_ref(), value, version, limit: None });
        }
        if distinct_keys(&keys)?.len() < keys.len() {
            return Err(Error::invalid_input(
                "a key comes twice in one write: give each one value",
            ));
        }

        let (written, _) = self.engine.set(&puts, ttl).await?;
        let mut outcome =
            BatchOutcome { frame: written.frame, keys: HashMap::new(), errors: HashMap::new() };
        for (key, result) in keys.into_iter().zip(written.fills) {
            let result = result.map_err(|error| outcome.errors.insert(key.to_owned(), error));
            outcome.keys.insert(key.to_owned(), result.unwrap_or(WriteOutcome::Rejected));
        }
        Ok(outcome)
    }

    pub(crate) async fn load_many<K: AsRef<str> + Sync>(
        &self,
        keys: &[K],
        options: &Options,
        source: Source<'_, V>,
    ) -> Result<HashMap<String, V>, Error> {
        let keys = distinct_keys(keys)?;
        let call = Call::new(options, true, Some(keys.len()));
        let answers = self.engine.load(&keys, call, false, source).await?;
        let mut found = HashMap::with_capacity(keys.len());
        let values = keys.into_iter().zip(answers);
        found.extend(values.filter_map(|(key, answer)| Some((key.to_owned(), answer.value?))));
        Ok(found)
    }

    pub(super) async fn snapshot_many<K: AsRef<str> + Sync>(
        &self,
        keys: &[K],
        options: &Options,
    ) -> Result<HashMap<String, Version>, Error> {
        let keys = distinct_keys(keys)?;
        let versions =
            self.engine.snapshot(&keys, Call::new(options, true, Some(keys.len()))).await?;
        Ok(keys.into_iter().map(str::to_owned).zip(versions).collect())
    }
}
