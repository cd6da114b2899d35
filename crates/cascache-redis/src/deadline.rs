//! A deadline for Redis, which does not count the time in which this process stood still.

use std::{pin::pin, time::Duration};

use tokio::time::{Instant, timeout_at};

/// A timer that fires later than this shows that its runtime was blocked, suspended or idle.
const TOLERANCE: Duration = Duration::from_millis(10);

/// How often one deadline moves, so that it also ends on a runtime that is always late.
const MAX_GRACES: u8 = 3;

/// It looks at the clock halfway too. Otherwise a stall that ended just before the deadline would
/// go unseen, and leave the server no time at all.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    half: Duration,
    next_look: Instant,
    is_last_look: bool,
    graces: u8,
}

impl Deadline {
    pub(crate) fn after(timeout: Duration) -> Self {
        let half = timeout / 2;
        Self { half, next_look: Instant::now() + half, is_last_look: false, graces: MAX_GRACES }
    }

    /// The output of `work`, or `None` once the deadline has passed.
    pub(crate) async fn bound<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            if let Ok(output) = timeout_at(self.next_look, &mut work).await {
                return Some(output);
            }
            let now = Instant::now();
            if !self.is_last_look {
                self.is_last_look = true;
            } else if now - self.next_look > TOLERANCE && self.graces > 0 {
                self.graces -= 1;
            } else {
                return None;
            }
            self.next_look = now + self.half;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::FutureExt;
    use tokio::time::advance;

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(2);

    /// How many steps of the clock a deadline lasts. The runtime sees the time only after each.
    async fn steps_until_it_passes(mut steps: impl Iterator<Item = Duration>) -> usize {
        let mut deadline = Deadline::after(TIMEOUT);
        let mut wait = pin!(deadline.bound(pending::<()>()));
        let mut count = 0;
        while wait.as_mut().now_or_never().is_none() {
            advance(steps.next().unwrap()).await;
            count += 1;
        }
        count
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_stall_moves_the_deadline_and_not_for_ever() {
        let ticks = || std::iter::repeat(TIMEOUT / 10);
        assert_eq!(steps_until_it_passes(ticks()).await, 10);
        for stall in [TIMEOUT - TOLERANCE, TIMEOUT * 100] {
            assert_eq!(steps_until_it_passes([stall].into_iter().chain(ticks())).await, 1 + 5);
        }
        assert_eq!(steps_until_it_passes(std::iter::repeat(TIMEOUT)).await, 5);
    }
}
