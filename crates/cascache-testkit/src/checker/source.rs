//! The data behind the cache under test.

use std::{fmt, sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::{Checker, ledger::Ledger, rows::Rows};

/// What a [`Replica`](super::Replica) loads from. Each value records when its load began.
#[derive(Clone)]
pub struct Source(Arc<Inner>);

struct Inner {
    ledger: Ledger,
    load_time: Duration,
    random: Mutex<fastrand::Rng>,
}

impl Source {
    pub(super) fn new(checker: &Checker, derived_levels: usize) -> Self {
        Self(Arc::new(Inner {
            ledger: Ledger::new(checker.seed, Rows::new(checker.keys, derived_levels)),
            load_time: checker.load_time,
            random: Mutex::new(fastrand::Rng::with_seed(!checker.seed)),
        }))
    }

    /// Reads `key`, then takes a random while to answer, so that writes can overtake it.
    pub async fn load(&self, key: &str) -> String {
        let began = self.ledger().begin_load();
        self.linger().await;
        self.ledger().end_load(key, began, false, Vec::new())
    }

    pub(super) fn ledger(&self) -> &Ledger {
        &self.0.ledger
    }

    /// Random choices for a loader.
    #[cfg(feature = "cache")]
    pub(super) fn fork(&self) -> fastrand::Rng {
        self.0.random.lock().fork()
    }

    pub(super) async fn linger(&self) {
        // Timers tick in milliseconds, so half of the loads only yield, for the closer races.
        let share = self.0.random.lock().f64() * 2.0 - 1.0;
        if share > 0.0 && !self.0.load_time.is_zero() {
            tokio::time::sleep(self.0.load_time.mul_f64(share)).await;
        } else {
            tokio::task::yield_now().await;
        }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").field("keys", &self.ledger().rows.len()).finish_non_exhaustive()
    }
}
