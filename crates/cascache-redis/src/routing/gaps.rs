//! The slots that a cluster node knows no owner of.
//!
//! The node answers `CLUSTERDOWN` for them. fred hangs up on that reply, which fails every other
//! command in flight, so such commands are not sent.

use std::sync::atomic::{AtomicBool, Ordering};

use cascache_core::Error;
use parking_lot::Mutex;

use super::SlotMap;
use crate::client::{Connection, slot_of};

#[derive(Default)]
pub(super) struct Gaps {
    any: AtomicBool,
    /// Whether each slot is a gap. It is empty while none is.
    slots: Mutex<Vec<bool>>,
}

impl Gaps {
    /// Asks the node itself: the others may go on naming it as an owner.
    pub(super) async fn read(&self, connection: &Connection) -> Result<(), Error> {
        let slots: Vec<_> = match SlotMap::ask(connection).await {
            Ok(map) => map.owners().iter().map(Option::is_none).collect(),
            Err(_) => connection.still_open().map(|()| Vec::new())?,
        };
        let any = slots.contains(&true);
        *self.slots.lock() = if any { slots } else { Vec::new() };
        self.any.store(any, Ordering::Release);
        Ok(())
    }

    pub(super) fn any(&self) -> bool {
        self.any.load(Ordering::Acquire)
    }

    /// The first gap that one of `keys` falls into.
    #[inline]
    pub(super) fn among<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> Option<u16> {
        let slots = self.any().then(|| self.slots.lock())?;
        keys.map(slot_of).find(|&slot| slots.get(usize::from(slot)) == Some(&true))
    }
}
