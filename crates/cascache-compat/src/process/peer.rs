//! Drives a peer program.

use std::{collections::BTreeMap, path::Path};

use serde::de::DeserializeOwned;

use super::pipe::Pipe;
use crate::peer::{Counts, Request, Setup};

/// A running peer, which is killed when this is dropped. It reports its errors on stderr.
#[derive(Debug)]
pub struct Peer(Pipe);

impl Peer {
    /// Runs `program` with the cache that `setup` describes.
    pub fn start(program: &Path, setup: &Setup) -> Self {
        Self(Pipe::start(program, setup))
    }

    /// The cached value.
    pub fn get(&mut self, key: &str) -> Option<String> {
        self.ask(Request::Get { key: key.into() })
    }

    /// The cached values, in the order of their keys.
    pub fn get_many(&mut self, keys: &[&str]) -> Vec<String> {
        self.ask_values(Request::GetMany { keys: owned(keys) })
    }

    /// What a loading call returns while the source holds `source`.
    pub fn load(&mut self, key: &str, source: Option<&str>) -> Option<String> {
        self.load_tagged(key, &[], source)
    }

    /// Like [`load`](Self::load), with tags.
    pub fn load_tagged(
        &mut self,
        key: &str,
        tags: &[&str],
        source: Option<&str>,
    ) -> Option<String> {
        let source = source.map(String::from);
        self.ask(Request::Load { key: key.into(), tags: owned(tags), source })
    }

    /// The values that a batch load returns while the source holds `source`, in the order of
    /// their keys.
    pub fn load_many(&mut self, source: &[(&str, Option<&str>)]) -> Vec<String> {
        let source = source.iter().map(|&(key, value)| (key.into(), value.map(String::from)));
        self.ask_values(Request::LoadMany { source: source.collect() })
    }

    /// Takes a snapshot of `key`, and keeps it for [`fill`](Self::fill).
    pub fn snapshot(&mut self, key: &str) {
        self.ask(Request::Snapshot { key: key.into() })
    }

    /// Whether `value` is stored under the last snapshot of `key`.
    pub fn fill(&mut self, key: &str, value: &str) -> bool {
        self.ask(Request::Fill { key: key.into(), value: value.into() })
    }

    /// Whether a `put` stores `value`.
    pub fn put(&mut self, key: &str, value: &str) -> bool {
        self.ask(Request::Put { key: key.into(), value: value.into() })
    }

    /// Invalidates a key.
    pub fn invalidate(&mut self, key: &str) {
        self.ask(Request::Invalidate { key: key.into() })
    }

    /// Invalidates keys in one call.
    pub fn invalidate_many(&mut self, keys: &[&str]) {
        self.ask(Request::InvalidateMany { keys: owned(keys) })
    }

    /// Invalidates a tag.
    pub fn invalidate_tag(&mut self, tag: &str) {
        self.ask(Request::InvalidateTag { tag: tag.into() })
    }

    /// Invalidates the namespace.
    pub fn clear(&mut self) {
        self.ask(Request::Clear)
    }

    /// Waits until the near cache has gained a lease.
    pub fn await_lease(&mut self) {
        self.ask(Request::AwaitLease)
    }

    /// Some of the cache's stats.
    pub fn counts(&mut self) -> Counts {
        self.ask(Request::Counts)
    }

    /// Has the peer close its cache and exit.
    pub fn close(self) {
        self.0.close();
    }

    fn ask_values(&mut self, request: Request) -> Vec<String> {
        self.ask::<BTreeMap<String, String>>(request).into_values().collect()
    }

    fn ask<T: DeserializeOwned>(&mut self, request: Request) -> T {
        self.0.ask(&request)
    }
}

fn owned(texts: &[&str]) -> Vec<String> {
    texts.iter().map(ToString::to_string).collect()
}
