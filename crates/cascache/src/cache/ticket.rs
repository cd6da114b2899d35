//! Filling a miss in three steps: get, query, insert.

use std::{fmt, slice, sync::Arc, time::Duration};

use cascache_core::{Error, Namespace, WriteOutcome};

use super::{Cache, Entry};
use crate::{
    engine::{Absence, Call, Engine, Intent, Put, Quick},
    key::Key,
    outcome::Version,
};

/// The result of [`Cache::get_or_ticket`].
#[derive(Debug)]
#[must_use = "a ticket stores nothing until its insert is awaited"]
pub enum ValueOrTicket<V> {
    /// The key's fresh value.
    Value(V),
    /// The cache has no fresh value. Run your query, and give the result to the ticket.
    Ticket(Ticket<V>),
}

/// Lets you store a value for a key that missed, unless the key is invalidated in the meantime.
///
/// A ticket is not a lock. No other caller waits for it, so you may simply drop it.
#[must_use = "a ticket stores nothing until its insert is awaited"]
pub struct Ticket<V> {
    engine: Arc<Engine<V>>,
    key: String,
    version: Version,
    ttl: Option<Duration>,
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Entry<'_, Cache<V, K>, K> {
    /// [`Cache::get_or_ticket`] with these options.
    pub async fn get_or_ticket(self) -> Result<ValueOrTicket<V>, Error> {
        let (engine, key, options) = (&self.cache.engine, self.key.key_text(), &self.options);
        options.check()?;
        if let Quick::Hit(Some(value)) = engine.quick(&key, options, Intent::Load(Absence::Refused))
        {
            return Ok(ValueOrTicket::Value(value));
        }
        Namespace::check_key(&key)?;
        let call = Call::single(options, Absence::Refused);
        Ok(match Box::pin(engine.get_or_snapshot(&key, call)).await {
            Ok(value) => ValueOrTicket::Value(value),
            Err(version) => {
                let (engine, key) = (Arc::clone(engine), key.to_string());
                ValueOrTicket::Ticket(Ticket { engine, key, version, ttl: options.ttl })
            }
        })
    }
}

impl<V: Clone + Send + Sync + 'static> Ticket<V> {
    /// Stores `value`, unless the key has been invalidated since the ticket was issued.
    ///
    /// It returns no error. If the store or the codec fails, the outcome is
    /// [`WriteOutcome::Rejected`], and the error goes to the hooks.
    ///
    /// # Cancel safety
    /// A dropped call may still have stored the value.
    pub async fn insert(self, value: V) -> WriteOutcome {
        let put = Put { key: &self.key, value: &value, version: &self.version, limit: None };
        let written = self.engine.set(slice::from_ref(&put), self.ttl).await;
        let outcome = written.ok().and_then(|(mut written, _)| written.fills.pop()?.ok());
        outcome.unwrap_or(WriteOutcome::Rejected)
    }
}

impl<V> fmt::Debug for Ticket<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").field("version", &self.version).finish_non_exhaustive()
    }
}
