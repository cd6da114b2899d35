//! Reading one key.

use cascache_core::{BoxError, Error, ErrorKind, Namespace};

use super::{Cache, closures::OneKey, get::Get};
use crate::{
    engine::{Call, Options, Quick, Source},
    outcome::{Fetched, Origin},
};

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// The fresh value of `key`, if the cache has one and can prove it current.
    ///
    /// An aged entry, a cached absence and an entry whose fence cannot be checked all give `None`.
    ///
    /// # Errors
    /// If the key is invalid, the cache is closed, or the values' backend fails.
    pub fn get<'a>(
        &'a self,
        key: &'a str,
    ) -> impl Future<Output = Result<Option<V>, Error>> + Send {
        Get::new(self, key)
    }

    /// The value of `key`, from the cache or else from `load`, whose result is then cached.
    ///
    /// Concurrent callers share one load, unless an invalidation lies between them. The loader
    /// runs inside this future and may borrow.
    ///
    /// # Errors
    /// If the key is invalid, or the load fails, times out or asks for its own key. A loader's
    /// error also reaches those who shared the load. A failure of the cache is never an error: the
    /// value is loaded instead.
    ///
    /// # Cancel safety
    /// If the caller that loads is dropped, panics or stalls, one of its waiters takes over.
    pub async fn get_or_load<F, Fut, E>(&self, key: &str, load: F) -> Result<V, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<V, E>> + Send,
        E: Into<BoxError>,
    {
        let drawn = match self.engine.quick(key, Options::NONE, false, true) {
            Quick::Hit(Some(value)) => return Ok(value),
            quick => matches!(quick, Quick::Drawn),
        };
        let mut loader = OneKey::new(load);
        let source = Source::Borrowed(&mut loader);
        self.load_one(key, Options::NONE, false, drawn, source).await?.present().map(|it| it.value)
    }

    /// Like [`get_or_load`](Self::get_or_load), for a source that may have no value.
    ///
    /// With [`negative_ttl`](crate::CacheBuilder::negative_ttl) the absence is cached too, under
    /// the same fence as a value.
    pub async fn get_or_load_optional<F, Fut, E>(
        &self,
        key: &str,
        load: F,
    ) -> Result<Option<V>, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<Option<V>, E>> + Send,
        E: Into<BoxError>,
    {
        let mut loader = OneKey::new(load);
        Ok(self.fetch(key, Options::NONE, true, || Source::Borrowed(&mut loader)).await?.value)
    }

    /// One key, through the shortcut or else the load path.
    #[inline]
    pub(crate) async fn fetch<'a>(
        &self,
        key: &str,
        options: &Options,
        accepts_absence: bool,
        source: impl FnOnce() -> Source<'a, V>,
    ) -> Result<Fetched<Option<V>>, Error> {
        options.check()?;
        let drawn = match self.engine.quick(key, options, accepts_absence, true) {
            Quick::Hit(value) => return Ok(Fetched { value, origin: Origin::Fresh }),
            quick => matches!(quick, Quick::Drawn),
        };
        self.load_one(key, options, accepts_absence, drawn, source()).await
    }

    async fn load_one(
        &self,
        key: &str,
        options: &Options,
        accepts_absence: bool,
        drawn: bool,
        source: Source<'_, V>,
    ) -> Result<Fetched<Option<V>>, Error> {
        Namespace::check_key(key)?;
        let call = Call::new(options, accepts_absence, None);
        let keys = [key];
        let answer =
            self.engine.load(&keys, call, drawn, source).await?.pop().ok_or_else(unanswered)?;
        Ok(Fetched { value: answer.value, origin: answer.origin })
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
