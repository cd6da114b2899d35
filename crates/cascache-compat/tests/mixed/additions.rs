//! Entries that the peer is not built to read: with a checksum, or derived from another cache's. A
//! release's peer must take them for misses, and must still be able to end them.

use std::{
    thread,
    time::{Duration, Instant},
};

use cascache::{
    Cache, Error,
    codec::{CodecExt, Utf8},
};
use cascache_compat::{
    Peer, Site,
    peer::{Backend, Setup},
};
use tokio::runtime::Runtime;

use crate::{LEASED, ready, released};

#[test]
fn a_release_misses_a_checksummed_entry_and_can_invalidate_it() {
    for backend in [Backend::Redis, Backend::SplitRedis, LEASED] {
        let site = Site::start(backend);
        let setup = ready(&site, "user");
        let mut old = Peer::start(&released(), &setup);
        // Calls on a peer block this thread; the runtime's workers keep today's lease meanwhile.
        Runtime::new().unwrap().block_on(async {
            let builder = setup.builder().near_cache(100);
            let new = setup.build(builder, Utf8.checksummed()).await.unwrap();
            new.put("a", String::from("checked")).await.unwrap();
            assert_eq!(old.get("a"), None);
            assert_eq!(new.get("a").await.unwrap().unwrap(), "checked");

            old.invalidate("a");
            assert_eq!(new.get("a").await.unwrap(), None);
        });
    }
}

/// Today's caches of users, and of pages that are built from them.
struct Derived {
    users: Cache<String>,
    pages: Cache<String>,
}

impl Derived {
    async fn build(users: &Setup, pages: &Setup) -> Self {
        let users = users.build(users.builder(), Utf8).await.unwrap();
        let pages = pages.build(pages.builder().derives_from(&users), Utf8).await.unwrap();
        Self { users, pages }
    }

    /// Reads the value `found` and the absence `absent`, and returns how many had to be loaded.
    async fn loads(&self) -> u64 {
        let before = self.pages.stats().loads;
        for (key, exists) in [("found", true), ("absent", false)] {
            let render = || async {
                let row = || async { Ok::<_, Error>(String::from("Ada")) };
                let user = self.users.entry("7").tags(["org"]).get_or_load(row).await?;
                Ok::<_, Error>(exists.then_some(user))
            };
            let page = self.pages.get_or_load_optional(key, render).await.unwrap();
            assert_eq!(page.as_deref(), exists.then_some("Ada"));
        }
        self.pages.stats().loads - before
    }

    /// Waits until only a lease stands behind the hits.
    async fn await_lease(&self, site: &Site) {
        let start = Instant::now();
        loop {
            site.redis().take_command_counts();
            if self.loads().await == 0 && site.redis().take_command_counts().is_empty() {
                return;
            }
            assert!(start.elapsed() < Duration::from_secs(60), "hits still send commands");
            thread::sleep(Duration::from_millis(5));
        }
    }
}

#[test]
fn a_release_misses_derived_entries_and_leaves_them_as_they_are() {
    for backend in [Backend::Redis, Backend::SplitRedis, Backend::Sqlite] {
        let site = Site::start(backend);
        let (users, pages) = (site.setup("user"), site.setup("page"));
        Runtime::new().unwrap().block_on(async {
            let new = Derived::build(&users, &pages).await;
            assert_eq!(new.loads().await, 2);
            let mut old = Peer::start(&released(), &pages);
            assert_eq!([old.get("found"), old.get("absent")], [None, None]);
            assert_eq!(old.get_many(&["found", "absent"]), [""; 0]);
            assert_eq!(new.loads().await, 0, "the release removed an entry or its fence");

            // Unlike a `get`, a load tells a miss from a cached absence.
            for key in ["found", "absent"] {
                assert_eq!(old.load(key, Some("own")).unwrap(), "own");
            }
            assert_eq!(old.counts().healed, 0);
        });
    }
}

#[test]
fn a_release_ends_derived_entries_by_ending_their_input() {
    let endings: [fn(&mut Peer); 3] =
        [|old| old.invalidate("7"), |old| old.invalidate_tag("org"), Peer::clear];
    for backend in [Backend::Redis, Backend::SplitRedis, LEASED] {
        for near_cache in [false, true] {
            let site = Site::start(backend);
            let (users, pages) = (ready(&site, "user"), ready(&site, "page"));
            let mut old = Peer::start(&released(), &users);
            let [users, pages] = [users, pages].map(|setup| Setup { near_cache, ..setup });
            Runtime::new().unwrap().block_on(async {
                let new = Derived::build(&users, &pages).await;
                assert_eq!(new.loads().await, 2);
                for end in endings {
                    if near_cache && matches!(backend, Backend::LeasedRedis(_)) {
                        new.await_lease(&site).await;
                    }
                    assert_eq!(new.loads().await, 0);
                    end(&mut old);
                    assert_eq!(new.loads().await, 2, "{users:?}");
                }
            });
        }
    }
}
