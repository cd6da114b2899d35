//! Checks on time and order that hold however slow the machine is.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use futures_util::future::{join_all, poll_immediate};
use tokio::time::sleep;

pub(super) const SECOND: Duration = Duration::from_secs(1);

/// How late a backend may expire something. It covers padded seconds and a busy machine.
const PATIENCE: Duration = Duration::from_secs(15);

/// How far a server's clock may be from ours over a second.
pub(super) const CLOCK_SLACK: Duration = Duration::from_millis(50);

/// How many calls a test of cancellation drops.
pub(super) const CANCELLATIONS: usize = 24;

/// Waits until `holds` turns false.
pub(super) async fn until_not(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    loop {
        let late = start.elapsed() > PATIENCE;
        if !holds().await {
            return;
        }
        assert!(!late, "{what} is still there {PATIENCE:?} after it should have ended");
        sleep(Duration::from_millis(20)).await;
    }
}

/// Waits for something that was given `ttl` after `start` to end, and not early.
pub(super) async fn lasts(
    what: &str,
    start: Instant,
    ttl: Duration,
    holds: impl AsyncFnMut() -> bool,
) {
    until_not(what, holds).await;
    let lasted = start.elapsed();
    assert!(lasted + CLOCK_SLACK >= ttl, "{what} was given {ttl:?} but ended within {lasted:?}");
}

/// Runs `steps` with ever longer TTLs until they finish within one.
pub(super) async fn within_ttl<T>(mut steps: impl AsyncFnMut(Duration) -> T) -> T {
    for ttl in [SECOND, 3 * SECOND, 9 * SECOND] {
        let start = Instant::now();
        let result = steps(ttl).await;
        if start.elapsed() + CLOCK_SLACK < ttl {
            return result;
        }
    }
    panic!("a few calls took more than 9 s");
}

/// Lets a backend that counts in whole seconds expire whatever is due with something just gone.
pub(super) async fn next_tick() {
    sleep(SECOND + 2 * CLOCK_SLACK).await;
}

/// Starts `call` and drops it, at a point that varies with `round`.
pub(crate) async fn cancel(round: usize, call: impl Future) {
    let mut call = pin!(call);
    for _ in 0..=round % 4 {
        if poll_immediate(&mut call).await.is_some() {
            return;
        }
        if round % 8 >= 4 {
            tokio::task::yield_now().await;
        }
    }
}

/// Runs `count` calls as parallel tasks.
pub(super) async fn race<F>(count: usize, call: impl Fn(usize) -> F) -> Vec<F::Output>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    let finished = join_all((0..count).map(|index| tokio::spawn(call(index)))).await;
    finished.into_iter().map(|task| task.expect("a concurrent call panicked")).collect()
}
