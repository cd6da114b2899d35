//! Which caches go into which background pass.

use std::sync::Arc;

use tokio::sync::Notify;

use super::feed::Feed;

/// A cache's place in a pass.
pub(super) struct Turn {
    pub(super) feed: Arc<Feed>,
    /// The task that gives the cache no other turn while this one lasts, and how to wake it.
    task: Option<(u64, Arc<Notify>)>,
}

impl Turn {
    /// One that neither waits for the background's nor holds it up.
    pub(super) fn extra(feed: Arc<Feed>) -> Self {
        Self { feed, task: None }
    }

    /// The passes for those caches that are in none.
    ///
    /// The caches of a pass go through the log's pages in step. So those that fail go apart from
    /// the rest, and one that has run out of time goes alone.
    pub(super) fn take_all(feeds: Vec<Arc<Feed>>, task: u64, wake: &Arc<Notify>) -> Vec<Vec<Self>> {
        let mut passes = vec![Vec::new(), Vec::new()];
        for feed in feeds.into_iter().filter(|feed| feed.cache().is_some()) {
            let mut state = feed.state.lock();
            if state.busy_in.replace(task) == Some(task) {
                continue;
            }
            let (is_failing, has_overrun) = (state.is_failing, state.overruns > 0);
            drop(state);
            let turn = Self { feed, task: Some((task, Arc::clone(wake))) };
            match has_overrun {
                true => passes.push(vec![turn]),
                false => passes[usize::from(is_failing)].push(turn),
            }
        }
        passes.retain(|turns| !turns.is_empty());
        passes
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let Some((task, wake)) = &self.task else { return };
        let mut state = self.feed.state.lock();
        state.busy_in.take_if(|busy_in| busy_in == task);
        // The stack grew during the pass, and reads are waiting for the next.
        if state.growth.is_some() && !state.is_failing {
            wake.notify_one();
        }
    }
}
