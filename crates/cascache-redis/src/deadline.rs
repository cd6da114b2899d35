//! A deadline for Redis, which does not count the time in which this process stood still.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep_until};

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
        Self::starting(Instant::now(), timeout)
    }

    #[inline]
    pub(crate) fn starting(now: Instant, timeout: Duration) -> Self {
        let half = timeout / 2;
        Self { half, next_look: now + half, is_last_look: false, graces: MAX_GRACES }
    }

    /// The output of `work`, or `None` once the deadline has passed.
    pub(crate) async fn bound<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, mut timer) = (pin!(work), pin!(sleep_until(self.next_look)));
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => self.poll_passed(timer.as_mut(), cx).map(|()| None),
        })
        .await
    }

    /// Ready once the deadline has passed. `timer` may be set to any time. One that is early is
    /// moved only when it fires, so that most calls never move theirs.
    pub(crate) fn poll_passed(
        &mut self,
        mut timer: Pin<&mut Sleep>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        loop {
            if timer.deadline() <= self.next_look {
                ready!(timer.as_mut().poll(cx));
            }
            if timer.deadline() == self.next_look && !self.move_on() {
                return Poll::Ready(());
            }
            timer.as_mut().reset(self.next_look);
        }
    }

    /// Looks at the clock, and sets the next look unless this was the last.
    fn move_on(&mut self) -> bool {
        let now = Instant::now();
        if !self.is_last_look {
            self.is_last_look = true;
        } else if now - self.next_look > TOLERANCE && self.graces > 0 {
            self.graces -= 1;
        } else {
            return false;
        }
        self.next_look = now + self.half;
        true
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

    #[tokio::test(start_paused = true)]
    async fn a_timer_from_another_call_does_not_move_the_deadline() {
        for set_to in [Duration::ZERO, TIMEOUT / 4, TIMEOUT / 2, TIMEOUT * 3] {
            let (began, mut deadline) = (Instant::now(), Deadline::after(TIMEOUT));
            let mut timer = pin!(sleep_until(began + set_to));
            poll_fn(|cx| deadline.poll_passed(timer.as_mut(), cx)).await;
            assert_eq!(began.elapsed(), TIMEOUT);
        }
    }
}
