//! Reading one key.

use cascache_core::{BoxError, Error, ErrorKind, Namespace};

use super::{Cache, ValueOrTicket, closures::OneKey, get::Get};
use crate::{
    engine::{Absence, Call, Draw, Intent, LoadFn, LoadKind, Options, Order, Quick},
    futures::step,
    key::Key,
    outcome::{Fetched, Origin},
};

/// # Reading a key
///
/// There are two usual ways to fill the cache. Give [`get_or_load`](Self::get_or_load) a closure
/// that runs your query, or call [`get_or_ticket`](Self::get_or_ticket) and run the query yourself.
impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Returns the cached value of `key`. On a miss it runs `load`, caches the result and returns
    /// it.
    ///
    /// Callers that miss the same key at the same time share one load, unless the key is
    /// invalidated between their calls. The loader runs inside this future, so it may borrow.
    /// Invalidating a cached value that the loader read also invalidates its result: see
    /// [`derives_from`](crate::CacheBuilder::derives_from).
    ///
    /// # Errors
    /// Fails if the key is invalid, or if the loader fails, times out or asks the cache for its own
    /// key. Every caller that shared the load gets its error. To get that error in its own type,
    /// call [`try_get_or_load`](Self::try_get_or_load).
    ///
    /// A failure of the store is never an error here: the call runs the loader instead.
    ///
    /// # Cancel safety
    /// If the caller whose loader is running is dropped, panics or stalls, one of the callers that
    /// were waiting for it runs its own loader.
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
            Quick::Hit(None) => None,
            Quick::Undecided(drawn) => drawn,
        };
        let mut load = OneKey::new(load, LoadKind::Closure);
        let call = Call::single(Options::NONE, Absence::Refused);
        Ok(step(|| self.load_one(key, call, drawn, &mut load)).await?.present()?.value)
    }

    /// Returns the fresh value of `key`, or on a miss a [`Ticket`]. Run your query after you have
    /// the ticket, and give it the result to store.
    ///
    /// Unlike [`get_or_load`](Self::get_or_load), this shares no work: callers that miss together
    /// each get a ticket. Nor can the cache see which other cached values you read, so invalidating
    /// those does not invalidate this one.
    ///
    /// ```
    /// use cascache::{Cache, Error, ValueOrTicket};
    ///
    /// async fn name(names: &Cache<String, u64>, id: u64) -> Result<String, Error> {
    ///     let ticket = match names.get_or_ticket(&id).await? {
    ///         ValueOrTicket::Value(name) => return Ok(name),
    ///         ValueOrTicket::Ticket(ticket) => ticket,
    ///     };
    ///     let name = format!("user {id}"); // your query
    ///     ticket.insert(name.clone()).await;
    ///     Ok(name)
    /// }
    /// ```
    ///
    /// # Errors
    /// Fails if the key is invalid. If the store fails, you get a ticket that stores nothing.
    ///
    /// [`Ticket`]: crate::Ticket
    #[doc(alias("insert", "cache_set", "get_value_or_guard", "get_value_or_guard_async"))]
    pub async fn get_or_ticket(&self, key: &K) -> Result<ValueOrTicket<V>, Error> {
        self.entry(key).get_or_ticket().await
    }

    /// Like [`get_or_load`](Self::get_or_load), for a loader that may find no value.
    ///
    /// If you set [`negative_ttl`](crate::CacheBuilder::negative_ttl), the cache also stores a
    /// `None`. Invalidate the key when the value comes to exist, as you would when it changes.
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
        let mut load = OneKey::new(load, LoadKind::Closure);
        Ok(self.fetch(key, Options::NONE, Absence::Accepted, &mut load).await?.value)
    }

    /// Returns the cached value of `key` if it is fresh, and never loads.
    ///
    /// It returns `None` on a miss, for a value past its TTL, for a cached absence, and when the
    /// cache cannot check whether the entry has been invalidated.
    ///
    /// # Errors
    /// Fails if the key is invalid, the cache is closed, or the backend that holds the values
    /// fails.
    #[doc(alias("cache_get", "contains_key"))]
    pub fn get<'a>(&'a self, key: &'a K) -> impl Future<Output = Result<Option<V>, Error>> + Send {
        Get::new(self, key)
    }

    /// Like [`get`](Self::get), for code that is not async. It returns a value only if this process
    /// holds it and can tell, without waiting, that it is fresh and has not been invalidated.
    ///
    /// That is possible with `in_memory`, and with a near cache while it holds its lease. A cache
    /// that is strict or has a read guard always returns `None`. The store may still have the value
    /// after a `None`, so that is not counted as a miss.
    #[doc(alias("peek"))]
    #[inline]
    pub fn get_now(&self, key: &K) -> Option<V> {
        self.quick(key, Options::NONE, Intent::Get).hit()?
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
        load: &mut dyn LoadFn<V>,
    ) -> Result<Fetched<Option<V>>, Error> {
        options.check()?;
        let drawn = match self.quick(key, options, Intent::Load(absence)) {
            Quick::Hit(value) => return Ok(Fetched { value, origin: Origin::Fresh }),
            Quick::Undecided(drawn) => drawn,
        };
        step(|| self.load_one(key, Call::single(options, absence), drawn, load)).await
    }

    async fn load_one(
        &self,
        key: &K,
        mut call: Call<'_>,
        drawn: Option<Draw>,
        load: &mut dyn LoadFn<V>,
    ) -> Result<Fetched<Option<V>>, Error> {
        let (key, mut answer) = (key.key_text(), [None]);
        Namespace::check_key(&key)?;
        call.drawn = drawn;
        self.engine.settle_currency(&mut call).await;
        if let Some(value) = self.engine.hit_after_pass(&key, call) {
            return Ok(Fetched { value: Some(value), origin: Origin::Fresh });
        }
        self.engine.load(Order { keys: &[&key], call, load, answers: &mut answer }).await?;
        let answer = answer[0].as_mut().ok_or_else(unanswered)?;
        Ok(Fetched { value: answer.value.take(), origin: answer.origin })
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
