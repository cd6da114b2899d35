//! The data behind the cache under test.

use std::{fmt, sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::{Checker, referee::Referee, rows::Rows};

/// What a [`Replica`](super::Replica) loads from. Each value records when its load began.
#[derive(Clone)]
pub struct Source(Arc<Inner>);

struct Inner {
    referee: Referee,
    load_time: Duration,
    random: Mutex<fastrand::Rng>,
}

impl Source {
    pub(super) fn new(checker: &Checker, derived_levels: usize) -> Self {
        Self(Arc::new(Inner {
            referee: Referee::new(checker.seed, Rows::new(checker.keys, derived_levels)),
            load_time: checker.load_time,
            random: Mutex::new(fastrand::Rng::with_seed(!checker.seed)),
        }))
    }

    /// Reads `key`, then takes a random while to answer, so that writes can overtake it.
    pub async fn load(&self, key: &str) -> String {
        let began = self.referee().begin_load();
        self.linger().await;
        self.referee().end_load(key, began, false, Vec::new())
    }

    pub(super) fn referee(&self) -> &Referee {
        &self.0.referee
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
        f.debug_struct("Source").field("keys", &self.referee().rows.len()).finish_non_exhaustive()
    }
}
