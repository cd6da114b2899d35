//! What a store warns of, which it may learn only once a call has failed.

use std::sync::{Arc, OnceLock};

use cascache_core::Store;
use parking_lot::Mutex;

type Ask = Box<dyn Fn() -> Option<&'static str> + Send + Sync>;

#[derive(Default)]
pub(crate) struct StoreWarnings {
    ask: OnceLock<Ask>,
    raised: Mutex<Vec<&'static str>>,
}

impl StoreWarnings {
    /// Says which store to ask. It is not kept alive.
    pub(crate) fn watch(&self, store: &Arc<impl Store>) {
        let store = Arc::downgrade(store);
        _ = self.ask.set(Box::new(move || store.upgrade()?.warning()));
    }

    /// The store's warning, unless it has been returned before.
    pub(crate) fn take_new(&self) -> Option<&'static str> {
        let message = self.ask.get()?()?;
        let mut raised = self.raised.lock();
        if raised.contains(&message) {
            return None;
        }
        raised.push(message);
        Some(message)
    }
}
