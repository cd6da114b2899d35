//! Placing keys on servers, and splitting a call between them.

use cascache_core::Error;
use futures_util::future::join_all;

use crate::{
    key::Key,
    server::{Operation, Request, Server},
};

const MAX_BATCH_KEYS: usize = 256;
const MAX_BATCH_BYTES: usize = 4 << 20;

/// At least one server, sorted by address.
#[derive(Debug)]
pub(crate) struct Servers(Vec<Server>);

impl Servers {
    pub(crate) fn new(servers: Vec<Server>) -> Self {
        Self(servers)
    }

    /// Runs `operation` for every key, on all servers at once. Outputs follow the keys' order.
    pub(crate) async fn run<T, O: Operation<T>>(
        &self,
        operation: O,
        requests: Vec<Request<'_, T>>,
    ) -> Result<Vec<O::Output>, Error> {
        let mut homes = Vec::with_capacity(requests.len());
        let mut shares: Vec<Vec<_>> = self.0.iter().map(|_| Vec::new()).collect();
        for request in requests {
            let home = self.home(&request.key);
            homes.push(home);
            shares[home].push(request);
        }
        let mut calls = Vec::with_capacity(shares.len());
        for (server, share) in self.0.iter().zip(&shares) {
            calls.push(run_in_batches(server, &operation, share));
        }
        // One server's failure does not cut the others short: their deletes should still happen.
        let outputs = join_all(calls).await.into_iter().map(|share| share.map(Vec::into_iter));
        let mut outputs = outputs.collect::<Result<Vec<_>, _>>()?;
        Ok(homes.into_iter().filter_map(|home| outputs[home].next()).collect())
    }

    /// Rendezvous hashing: the server whose address scores highest with the key.
    ///
    /// Replicas of every release must agree on this, so it can never change.
    fn home(&self, key: &Key<'_>) -> usize {
        if self.0.len() == 1 {
            return 0;
        }
        let score = |&index: &usize| {
            let mut hasher = blake3::Hasher::new();
            hasher.update(self.0[index].address().as_bytes()).update(b" ");
            *hasher.update(key.as_str().as_bytes()).finalize().as_bytes()
        };
        (0..self.0.len()).max_by_key(score).unwrap_or(0)
    }
}

/// Requests that bring nothing but their keys.
pub(crate) fn bare<'a>(keys: &[&'a str]) -> Vec<Request<'a, ()>> {
    keys.iter().map(|key| Request { key: Key::new(key), input: () }).collect()
}

async fn run_in_batches<T, O: Operation<T>>(
    server: &Server,
    operation: &O,
    mut requests: &[Request<'_, T>],
) -> Result<Vec<O::Output>, Error> {
    let mut outputs = Vec::with_capacity(requests.len());
    while !requests.is_empty() {
        let (batch, rest) = requests.split_at(batch_len::<T, O>(requests));
        outputs.extend(server.run(operation, batch).await?);
        requests = rest;
    }
    Ok(outputs)
}

fn batch_len<T, O: Operation<T>>(requests: &[Request<'_, T>]) -> usize {
    let mut bytes = 0;
    let fitting = requests.iter().take(MAX_BATCH_KEYS).take_while(|request| {
        bytes += O::weight(&request.input);
        bytes <= MAX_BATCH_BYTES
    });
    fitting.count().max(1)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn homes(addresses: &[&str], keys: usize) -> Vec<usize> {
        let server = |address: &&str| Server::new((*address).into(), 1, Duration::MAX);
        let servers = Servers::new(addresses.iter().map(server).collect());
        (0..keys).map(|key| servers.home(&Key::new(&format!("cas:4:user^{key}")))).collect()
    }

    #[test]
    fn placement_is_the_same_in_every_release() {
        assert_eq!(
            homes(&["a:11211", "b:11211", "c:11211"], 12),
            [2, 0, 2, 1, 2, 1, 0, 0, 1, 0, 0, 2]
        );
    }

    #[test]
    fn a_new_server_takes_its_share_and_moves_nothing_else() {
        let before = homes(&["a:11211", "b:11211"], 3000);
        let after = homes(&["a:11211", "b:11211", "c:11211"], 3000);
        assert!(before.iter().zip(&after).all(|(before, after)| before == after || *after == 2));
        assert!((900..1100).contains(&after.iter().filter(|&&home| home == 2).count()));
    }
}
