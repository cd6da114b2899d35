//! Reading and filling many keys.

use std::{collections::HashMap, time::Duration};

use cascache_core::{BoxError, BoxFuture, Error, WriteOutcome};

use super::Cache;
use crate::{
    engine::{Call, Intent, Options, Put, Quick, Source},
    key::{AsKey, Key, Keys},
    outcome::{BatchOutcome, Lookup, Version},
};

/// A batch has up to 100,000 keys. Their order and repeats do not matter, and the number of round
/// trips does not grow with them. One invalid key fails the call.
impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// [`get`](Self::get) for many keys.
    pub async fn get_many<Q: AsKey<K>>(&self, keys: &[Q]) -> Result<Lookup<V, K::Owned>, Error> {
        let keys = Keys::distinct(keys)?;
        let mut lookup = Lookup { found: HashMap::with_capacity(keys.len()), missing: Vec::new() };
        // The keys that the shortcut gave no value, and whether it knew them to be absent.
        let (mut left, mut unread) = (Vec::new(), Vec::new());
        for (key, text) in keys.iter().zip(keys.texts()) {
            match self.engine.quick(text, Options::NONE, Intent::Get) {
                Quick::Hit(Some(value)) => _ = lookup.found.insert(key.to_owned(), value),
                Quick::Hit(None) => left.push((key, true)),
                Quick::Undecided | Quick::Drawn(_) => {
                    left.push((key, false));
                    unread.push(text);
                }
            }
        }
        let call = Call::batch(Options::NONE, keys.len());
        let read: BoxFuture<'_, _> = Box::pin(self.engine.get(&unread, call));
        let mut read = read.await?.into_iter();
        for (key, is_absent) in left {
            match if is_absent { None } else { read.next().flatten() } {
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
    /// adds are ignored. It is called again only to take over from a load that was given up. Each of
    /// its values inherits from all that it read.
    ///
    /// # Errors
    /// If any key's load fails. What other loads returned is still cached.
    pub async fn get_many_or_load<Q, F, Fut, I, E>(
        &self,
        keys: &[Q],
        load: F,
    ) -> Result<HashMap<K::Owned, V>, Error>
    where
        Q: AsKey<K>,
        F: FnMut(Vec<K::Owned>) -> Fut + Send,
        Fut: Future<Output = Result<I, E>> + Send,
        I: IntoIterator<Item = (K::Owned, V)>,
        E: Into<BoxError>,
    {
        self.entries(keys).get_or_load(load).await
    }

    /// [`snapshot_version`](Self::snapshot_version) for many keys.
    pub async fn snapshot_versions<Q: AsKey<K>>(
        &self,
        keys: &[Q],
    ) -> Result<HashMap<K::Owned, Version>, Error> {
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
    pub async fn set_if_versions<Q: AsKey<K> + Send>(
        &self,
        entries: impl IntoIterator<Item = (Q, V, Version)>,
        ttl: Option<Duration>,
    ) -> Result<BatchOutcome<K::Owned>, Error> {
        let entries = entries.into_iter().map(|(key, value, version)| (key, (value, version)));
        let (listed, values): (Vec<_>, Vec<_>) = entries.unzip();
        let mut options = Options::default();
        options.ttl = ttl;
        options.check()?;
        let keys = Keys::distinct(&listed)?;
        if keys.len() < listed.len() {
            return Err(Error::invalid_input(
                "a key comes twice in one write: give each one value",
            ));
        }
        let mut puts = Vec::with_capacity(keys.len());
        for (key, (value, version)) in keys.texts().into_iter().zip(&values) {
            puts.push(Put { key, value, version, limit: None });
        }

        let (written, _) = self.engine.set(&puts, ttl).await?;
        let mut outcome =
            BatchOutcome { frame: written.frame, keys: HashMap::new(), errors: HashMap::new() };
        for (key, result) in keys.iter().zip(written.fills) {
            let result = result.map_err(|error| outcome.errors.insert(key.to_owned(), error));
            outcome.keys.insert(key.to_owned(), result.unwrap_or(WriteOutcome::Rejected));
        }
        Ok(outcome)
    }

    pub(crate) async fn load_many(
        &self,
        keys: &Keys<'_, K>,
        options: &Options,
        source: &mut dyn Source<V>,
    ) -> Result<HashMap<K::Owned, V>, Error> {
        let call = Call::batch(options, keys.len());
        let answers = self.engine.load(&keys.texts(), call, source).await?;
        let mut found = HashMap::with_capacity(keys.len());
        let values = keys.iter().zip(answers);
        found.extend(values.filter_map(|(key, answer)| Some((key.to_owned(), answer.value?))));
        Ok(found)
    }

    pub(super) async fn snapshot_many(
        &self,
        keys: &[impl AsKey<K>],
        options: &Options,
    ) -> Result<HashMap<K::Owned, Version>, Error> {
        let keys = Keys::distinct(keys)?;
        let versions =
            self.engine.snapshot(&keys.texts(), Call::batch(options, keys.len())).await?;
        Ok(keys.iter().map(K::to_owned).zip(versions).collect())
    }
}
