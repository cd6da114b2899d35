//! Keeps a store's links to one primary on the same server, whichever runtime each is on.
//!
//! A host name can move while the old server goes on answering its open connections. If an
//! invalidation went to one server and reads to the other, the old value would be served on.

use std::sync::{Arc, Weak};

use cascache_core::{Error, ErrorKind};
use parking_lot::Mutex;

use super::Link;

/// The links that are in use. Those that have ended leave it when the next one joins.
#[derive(Default)]
pub(super) struct Agreement(Mutex<Vec<Weak<Link>>>);

impl Agreement {
    /// Takes on `link` before it is used. It has the latest news of where its address leads, so the
    /// links that reach another server are closed, and their keepers connect again.
    pub(super) fn join(&self, link: &Arc<Link>) {
        let mut links = self.0.lock();
        if link.connection().is_closed() {
            return;
        }
        for rival in open(&links).filter(|other| other.is_rival_of(link)) {
            let address = rival.connection().address();
            let message = format!("Redis at {address} has been replaced by another server");
            rival.connection().close(Error::new(ErrorKind::Store, message));
        }
        let others = open(&links).filter(|other| !Arc::ptr_eq(other, link));
        *links = others.chain([Arc::clone(link)]).map(|link| Arc::downgrade(&link)).collect();
    }

    /// Whether a link that is in use reaches another server than `link` does.
    pub(super) fn disputes(&self, link: &Link) -> bool {
        open(&self.0.lock()).any(|other| other.is_rival_of(link))
    }
}

fn open(links: &[Weak<Link>]) -> impl Iterator<Item = Arc<Link>> {
    links.iter().filter_map(Weak::upgrade).filter(|link| !link.connection().is_closed())
}
