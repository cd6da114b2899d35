//! Reading many keys.

use std::collections::HashMap;

use cascache_core::{BoxError, BoxFuture, Error};

use super::Cache;
use crate::{
    engine::{Call, Intent, LoadFn, Options, Order},
    key::{AsKey, Key, Keys},
    many::merged,
    outcome::Lookup,
};

/// # Reading many keys
///
/// A call takes up to 100,000 keys, in any order and with any repeats. More keys do not cost more
/// round trips. If any key is invalid, the whole call fails.
impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Returns the values of `keys`, and loads all the missing ones with one call of `load`. The
    /// result leaves out the keys that have no value.
    ///
    /// `load` gets the keys that are neither cached nor being loaded by another caller, and is not
    /// called if there are none. It returns pairs of key and value. A key that it leaves out has no
    /// value, and a key that it was not asked for is ignored. It is called again only if another
    /// caller's load is given up and this call takes over.
    ///
    /// If `load` reads other cached values, invalidating any of them invalidates all that it
    /// returned.
    ///
    /// # Errors
    /// Fails if the load of any key fails. The values that other loads returned are still cached.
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

    /// Like [`get`](Self::get), for many keys. It returns the values that it found and the keys
    /// that it did not.
    pub async fn get_many<Q: AsKey<K>>(&self, keys: &[Q]) -> Result<Lookup<V, K::Owned>, Error> {
        let keys = Keys::distinct(keys)?;
        let quick = |text: &&str| self.engine.quick(text, Options::NONE, Intent::Get).hit();
        let mut unread = keys.texts();
        let known: Vec<_> = unread.iter().map(quick).collect();
        let mut gaps = known.iter().map(Option::is_none);
        unread.retain(|_| gaps.next() == Some(true));
        let call = Call::batch(Options::NONE, keys.len());
        let read: BoxFuture<'_, _> = Box::pin(self.engine.get(&unread, call));
        let values = merged(known, read.await?);
        let mut lookup = Lookup { found: HashMap::with_capacity(keys.len()), missing: Vec::new() };
        for (key, value) in keys.iter().zip(values) {
            match value {
                Some(value) => _ = lookup.found.insert(key.to_owned(), value),
                None => lookup.missing.push(key.to_owned()),
            }
        }
        Ok(lookup)
    }

    pub(crate) async fn load_many(
        &self,
        keys: &Keys<'_, K>,
        options: &Options,
        load: &mut dyn LoadFn<V>,
    ) -> Result<HashMap<K::Owned, V>, Error> {
        options.check()?;
        let mut call = Call::batch(options, keys.len());
        if keys.len() > 0 {
            self.engine.settle_currency(&mut call).await;
        }
        let mut answers = vec![None; keys.len()];
        self.engine.load(Order { keys: &keys.texts(), call, load, answers: &mut answers }).await?;
        let mut found = HashMap::with_capacity(keys.len());
        let values = keys.iter().zip(answers);
        found.extend(values.filter_map(|(key, answer)| Some((key.to_owned(), answer?.value?))));
        Ok(found)
    }
}
