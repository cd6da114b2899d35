//! Fences in memcached: an item whose value is the fence's 16 bytes.
//!
//! Only two commands ever carry a fence, and neither can bring back one that is gone:
//!
//! - An add, with a fence minted for that one command. Nobody can have seen the fence before the
//!   add lands, so one that lands late is merely a new reservation.
//! - A compare-and-swap, with the token read on the same connection. Any delete or replacement
//!   voids the token. Tokens repeat after a restart, but the connection does not survive one.

use std::{io, sync::Arc, time::Duration};

use cascache_core::{Error, Fence, Reserved, VersionStore};

use crate::{
    connection::Connection,
    expiry::Expiry,
    protocol::{Cas, Command, Only, Reply},
    provider::{Delete, Get},
    server::{Operation, Request},
    servers::{Servers, bare},
};

/// A [`VersionStore`] on memcached, from
/// [`MemcachedBackend::version_store`](crate::MemcachedBackend::version_store).
///
/// Eviction, `flush_all` and restarts lose fences, which costs only misses. A fence that is asked
/// to last more than 30 days lasts until it is evicted.
#[derive(Clone, Debug)]
pub struct MemcachedVersionStore {
    servers: Arc<Servers>,
}

impl MemcachedVersionStore {
    pub(crate) fn new(servers: Arc<Servers>) -> Self {
        Self { servers }
    }
}

impl VersionStore for MemcachedVersionStore {
    async fn read(&self, keys: &[&str]) -> Result<Vec<Option<Fence>>, Error> {
        let values = self.servers.run(Get::Fences, bare(keys)).await?;
        Ok(values.into_iter().map(|value| Fence::from_slice(&value?)).collect())
    }

    async fn reserve(&self, keys: &[&str], ttl: Duration) -> Result<Vec<Reserved>, Error> {
        self.servers.run(Reserve(Expiry::of_fence(ttl)), bare(keys)).await
    }

    async fn extend(&self, keys: &[&str], ttl: Duration) -> Result<(), Error> {
        self.servers.run(Extend(Expiry::of_fence(ttl)), bare(keys)).await.map(drop)
    }

    async fn delete(&self, keys: &[&str]) -> Result<(), Error> {
        self.servers.run(Delete, bare(keys)).await.map(drop)
    }
}

struct Reserve(Expiry);

impl Operation<()> for Reserve {
    type Output = Reserved;

    async fn run(
        &self,
        connection: &mut Connection,
        batch: &[Request<'_, ()>],
    ) -> io::Result<Vec<Reserved>> {
        let mut reserved = vec![None; batch.len()];
        let mut pending: Vec<usize> = (0..batch.len()).collect();
        while !pending.is_empty() {
            let offers = pending.iter().map(|&index| Ok((index, Fence::mint()?)));
            let offers = offers.collect::<Result<Vec<_>, Error>>().map_err(io::Error::other)?;
            let mut commands = Vec::with_capacity(offers.len() * 2);
            for (index, fence) in &offers {
                let key = &batch[*index].key;
                commands.push(Command::Set(key, fence.as_bytes(), self.0, Only::IfMissing));
                commands.push(Command::Get(key));
            }
            let replies = connection.exchange(&commands).await?;

            let mut removals = Vec::new();
            for (&(index, offer), replies) in offers.iter().zip(replies.chunks(2)) {
                match replies {
                    [Reply::Done, _] => reserved[index] = Some(Reserved::created(offer)),
                    [_, Reply::Found(found)] => match Fence::from_slice(&found.value) {
                        Some(fence) => reserved[index] = Some(Reserved::existing(fence)),
                        None => removals.push(Command::Delete(&batch[index].key, Some(found.cas))),
                    },
                    [Reply::NoRoom, _] => return Err(no_room()),
                    // The fence that was in the way has been deleted since.
                    _ => {}
                }
            }
            connection.exchange(&removals).await?;
            pending.retain(|&index| reserved[index].is_none());
        }
        Ok(reserved.into_iter().flatten().collect())
    }
}

struct Extend(Expiry);

impl Operation<()> for Extend {
    type Output = ();

    /// A plain touch would do for one caller, but could undo another's longer extension.
    async fn run(
        &self,
        connection: &mut Connection,
        batch: &[Request<'_, ()>],
    ) -> io::Result<Vec<()>> {
        let mut pending: Vec<_> = batch.iter().map(|request| &request.key).collect();
        while !pending.is_empty() {
            let gets: Vec<_> = pending.iter().map(|key| Command::Get(key)).collect();
            let replies = connection.exchange(&gets).await?;
            let mut short = Vec::new();
            for (&key, reply) in pending.iter().zip(&replies) {
                if let Reply::Found(found) = reply
                    && found.value.len() == Fence::LEN
                    && self.0.outlasts(found.remaining)
                {
                    short.push((key, found));
                }
            }
            let mut swaps = Vec::with_capacity(short.len());
            for (key, found) in &short {
                if found.cas == Cas::DISABLED {
                    return Err(io::Error::other("fences need CAS: run memcached without -C"));
                }
                swaps.push(Command::Set(key, &found.value, self.0, Only::IfUnchanged(found.cas)));
            }
            let outcomes = short.iter().zip(connection.exchange(&swaps).await?);
            let lost = outcomes.filter(|(_, reply)| matches!(reply, Reply::Conflict));
            pending = lost.map(|(&(key, _), _)| key).collect();
        }
        Ok(vec![(); batch.len()])
    }
}

fn no_room() -> io::Error {
    io::Error::other("no room for a fence: let memcached evict, by running it without -M")
}
