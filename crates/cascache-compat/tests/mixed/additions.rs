//! Entries that only today's code can write. A release must take them for misses, and must still
//! be able to end them.

use cascache::codec::{CodecExt, Utf8};
use cascache_compat::{Peer, Site, peer::Backend};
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
