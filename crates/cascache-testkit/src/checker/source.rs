//! The data behind the cache under test.

use std::{fmt, sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::{Checker, ledger::Ledger};

/// What a [`Replica`](super::Replica) loads from. Each value records when its load began.
#[derive(Clone)]
pub struct Source(Arc<Inner>);

struct Inner {
    ledger: Ledger,
    load_time: Duration,
    random: Mutex<fastrand::Rng>,
}

impl Source {
    pub(super) fn new(checker: &Checker) -> Self {
        Self(Arc::new(Inner {
            ledger: Ledger::new(checker.seed, checker.keys),
            load_time: checker.load_time,
            random: Mutex::new(fastrand::Rng::with_seed(!checker.seed)),
        }))
    }

    /// Reads `key`, then takes a random while to answer, so that writes can overtake it.
    pub async fn load(&self, key: &str) -> String {
        self.load_as(key, false).await
    }

    pub(super) async fn load_as(&self, key: &str, tagged: bool) -> String {
        let began = self.ledger().begin_load();
        self.linger().await;
        self.ledger().end_load(key, began, tagged)
    }

    pub(super) fn ledger(&self) -> &Ledger {
        &self.0.ledger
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
        f.debug_struct("Source").field("keys", &self.ledger().keys().len()).finish_non_exhaustive()
    }
}
