//! Reading one key.

use cascache_core::{BoxError, BoxFuture, Error, ErrorKind, Namespace};

use super::{Cache, closures::OneKey, get::Get};
use crate::{
    engine::{Absence, Call, Intent, Options, Quick, Source, SourceKind},
    key::Key,
    outcome::{Fetched, Origin},
};

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// The fresh value of `key`, if the cache has one and can prove it current.
    ///
    /// An aged entry, a cached absence and an entry whose fence cannot be checked all give `None`.
    ///
    /// # Errors
    /// If the key is invalid, the cache is closed, or the values' backend fails.
    #[doc(alias("cache_get", "contains_key"))]
    pub fn get<'a>(&'a self, key: &'a K) -> impl Future<Output = Result<Option<V>, Error>> + Send {
        Get::new(self, key)
    }

    /// The fresh value of `key`, if this process has one and can prove it current without waiting.
    /// It is for code that is not async, and never serves what [`get`](Self::get) would not.
    ///
    /// Only `in_memory` and a near cache that holds its lease have such values, and only with no
    /// read guard and no strict source. `None` says nothing of what the store holds, and is not counted as a miss.
    #[doc(alias("peek"))]
    #[inline]
    pub fn get_now(&self, key: &K) -> Option<V> {
        match self.quick(key, Options::NONE, Intent::Get) {
            Quick::Hit(value) => value,
            Quick::Undecided | Quick::Drawn(_) => None,
        }
    }

    /// The value of `key`, from the cache or else from `load`, whose result is then cached.
    ///
    /// Concurrent callers share one load, unless an invalidation lies between them. The loader
    /// runs inside this future and may borrow. If it reads other cached values, its own ends when
    /// any of them is invalidated: see [`derives_from`](crate::CacheBuilder::derives_from).
    ///
    /// # Errors
    /// If the key is invalid, or the load fails, times out or asks for its own key. A loader's
    /// error also reaches those who shared the load. A failure of the cache is never an error: the
    /// value is loaded instead. To get the loader's error back as it was, call
    /// [`try_get_or_load`](Self::try_get_or_load).
    ///
    /// # Cancel safety
    /// If the caller that loads is dropped, panics or stalls, one of its waiters takes over.
    #[doc(alias("get_with", "get_with_by_ref", "get_or_insert_with", "get_or_insert_async"))]
    #[doc(alias("cache_get_or_set_with", "or_insert_with"))]
    pub async fn get_or_load<F, Fut, E>(&self, key: &K, load: F) -> Result<V, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<V, E>> + Send,
        E: Into<BoxError>,
    {
        let intent = Intent::Load(Absence::Refused);
        let drawn = match self.quick(key, Options::NONE, intent) {
            Quick::Hit(Some(value)) => return Ok(value),
            quick => quick.draw(),
        };
        let mut source = OneKey::new(load, SourceKind::Closure);
        let call = Call::single(Options::NONE, Absence::Refused).drawn(drawn);
        Ok(self.load_one(key, call, &mut source).await?.present()?.value)
    }

    /// Like [`get_or_load`](Self::get_or_load), for a source that may have no value.
    ///
    /// With [`negative_ttl`](crate::CacheBuilder::negative_ttl) the absence is cached too, under
    /// the same fence as a value.
    #[doc(alias("optionally_get_with", "optionally_get_with_by_ref", "or_optionally_insert_with"))]
    pub async fn get_or_load_optional<F, Fut, E>(
        &self,
        key: &K,
        load: F,
    ) -> Result<Option<V>, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<Option<V>, E>> + Send,
        E: Into<BoxError>,
    {
        let mut source = OneKey::new(load, SourceKind::Closure);
        Ok(self.fetch(key, Options::NONE, Absence::Accepted, &mut source).await?.value)
    }

    #[inline(always)]
    pub(super) fn quick(&self, key: &K, options: &Options, intent: Intent) -> Quick<V> {
        key.show_text(|key| self.engine.quick(key, options, intent))
    }

    /// One key, through the shortcut or else the load path.
    #[inline]
    pub(crate) async fn fetch(
        &self,
        key: &K,
        options: &Options,
        absence: Absence,
        source: &mut dyn Source<V>,
    ) -> Result<Fetched<Option<V>>, Error> {
        options.check()?;
        let drawn = match self.quick(key, options, Intent::Load(absence)) {
            Quick::Hit(value) => return Ok(Fetched { value, origin: Origin::Fresh }),
            quick => quick.draw(),
        };
        self.load_one(key, Call::single(options, absence).drawn(drawn), source).await
    }

    /// Boxed, so that neither a hit nor the stack of a nested load pays for the size of its state.
    fn load_one<'a>(
        &'a self,
        key: &'a K,
        mut call: Call,
        source: &'a mut dyn Source<V>,
    ) -> BoxFuture<'a, Result<Fetched<Option<V>>, Error>> {
        Box::pin(async move {
            let key = key.key_text();
            Namespace::check_key(&key)?;
            if self.engine.is_strict()
                && let Some(value) = self.engine.hit_after_pass(&key, &mut call).await
            {
                return Ok(Fetched { value: Some(value), origin: Origin::Fresh });
            }
            let answer = self.engine.load(&[&key], call, source).await?.pop();
            answer.map(|it| Fetched { value: it.value, origin: it.origin }).ok_or_else(unanswered)
        })
    }
}

impl<V> Fetched<Option<V>> {
    /// The result of a call that accepted no absence.
    pub(super) fn present(self) -> Result<Fetched<V>, Error> {
        Ok(Fetched { value: self.value.ok_or_else(unanswered)?, origin: self.origin })
    }
}

/// The engine answers every key. Should it ever not, that is an error rather than a panic.
pub(super) fn unanswered() -> Error {
    Error::new(ErrorKind::Store, "the key was left unanswered, which is a bug in cascache")
}
