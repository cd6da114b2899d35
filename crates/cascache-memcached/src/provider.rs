//! Values in memcached.

use std::{io, slice, sync::Arc};

use cascache_core::{Bytes, Error, Item, Provider};

use crate::{
    connection::Connection,
    expiry::Expiry,
    key::Key,
    protocol::{Command, MAX_VALUE_LEN, Only, Reply},
    server::{Operation, Request},
    servers::{Servers, bare},
};

/// A [`Provider`] on memcached, from [`MemcachedBackend::provider`](crate::MemcachedBackend::provider).
///
/// It declines an item past the server's size limit, which is 1 MiB unless `-I` raises it. Items
/// stay for up to 3 seconds past their TTL, because the server counts whole seconds.
#[derive(Clone, Debug)]
pub struct MemcachedProvider {
    servers: Arc<Servers>,
}

impl MemcachedProvider {
    pub(crate) fn new(servers: Arc<Servers>) -> Self {
        Self { servers }
    }
}

impl Provider for MemcachedProvider {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        Ok(self.get_many(&[key]).await?.pop().flatten())
    }

    async fn set(&self, item: Item<'_>) -> Result<bool, Error> {
        Ok(self.set_many(slice::from_ref(&item)).await? == [true])
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.delete_many(&[key]).await
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<Bytes>>, Error> {
        self.servers.run(Get::Values, bare(keys)).await
    }

    async fn set_many(&self, items: &[Item<'_>]) -> Result<Vec<bool>, Error> {
        let requests = items.iter().map(|item| Request {
            key: Key::new(item.key),
            input: (item.value.clone(), Expiry::of_value(item.ttl)),
        });
        let requests = requests.collect();
        self.servers.run(Set, requests).await
    }

    async fn delete_many(&self, keys: &[&str]) -> Result<(), Error> {
        self.servers.run(Delete, bare(keys)).await.map(drop)
    }

    async fn delete_unchanged(&self, seen: &[(&str, Bytes)]) -> Result<(), Error> {
        let requests =
            seen.iter().map(|(key, bytes)| Request { key: Key::new(key), input: bytes.clone() });
        let requests = requests.collect();
        self.servers.run(DeleteUnchanged, requests).await.map(drop)
    }
}

pub(crate) enum Get {
    Values,
    Fences,
}

impl Operation<()> for Get {
    type Output = Option<Bytes>;

    async fn run(
        &self,
        connection: &mut Connection,
        batch: &[Request<'_, ()>],
    ) -> io::Result<Vec<Self::Output>> {
        let gets: Vec<_> = batch.iter().map(|request| Command::Get(&request.key)).collect();
        let replies = connection.exchange(&gets).await?;
        Ok(replies.into_iter().map(|reply| Some(reply.found()?.value)).collect())
    }

    fn moves_values(&self) -> bool {
        matches!(self, Self::Values)
    }
}

struct Set;

impl Operation<(Bytes, Expiry)> for Set {
    type Output = bool;

    async fn run(
        &self,
        connection: &mut Connection,
        batch: &[Request<'_, (Bytes, Expiry)>],
    ) -> io::Result<Vec<bool>> {
        // A server that has no room for a value removes the key's old one by itself.
        let sets = batch.iter().map(|Request { key, input: (value, expiry) }| match value.len() {
            ..=MAX_VALUE_LEN => Command::Set(key, value, *expiry, Only::Always),
            _ => Command::Delete(key, None),
        });
        let sets: Vec<_> = sets.collect();
        let replies = connection.exchange(&sets).await?;
        let stored = |pair| matches!(pair, (&Command::Set(..), Reply::Done));
        Ok(sets.iter().zip(replies).map(stored).collect())
    }

    fn moves_values(&self) -> bool {
        true
    }

    fn weight((value, _): &(Bytes, Expiry)) -> usize {
        value.len()
    }
}

pub(crate) struct Delete;

impl Operation<()> for Delete {
    type Output = Reply;

    async fn run(
        &self,
        connection: &mut Connection,
        batch: &[Request<'_, ()>],
    ) -> io::Result<Vec<Reply>> {
        let deletes: Vec<_> = batch.iter().map(|each| Command::Delete(&each.key, None)).collect();
        connection.exchange(&deletes).await
    }
}

struct DeleteUnchanged;

impl Operation<Bytes> for DeleteUnchanged {
    type Output = ();

    /// A write between the two round trips voids the token, and is left.
    async fn run(
        &self,
        connection: &mut Connection,
        batch: &[Request<'_, Bytes>],
    ) -> io::Result<Vec<()>> {
        let gets: Vec<_> = batch.iter().map(|request| Command::Get(&request.key)).collect();
        let mut deletes = Vec::new();
        for (request, reply) in batch.iter().zip(connection.exchange(&gets).await?) {
            if let Some(found) = reply.found().filter(|found| found.value == request.input) {
                deletes.push(Command::Delete(&request.key, Some(found.cas)));
            }
        }
        connection.exchange(&deletes).await?;
        Ok(vec![(); batch.len()])
    }

    fn moves_values(&self) -> bool {
        true
    }

    fn weight(seen: &Bytes) -> usize {
        seen.len()
    }
}
