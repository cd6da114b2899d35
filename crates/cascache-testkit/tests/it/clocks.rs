use std::time::Duration;

use cascache_core::{Clock, Timestamp};
use cascache_testkit::{ManualClock, TokioClock};

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn clones_of_a_manual_clock_move_together() {
    let clock = ManualClock::new();
    let start = clock.now();
    clock.clone().advance(MINUTE);
    assert_eq!(clock.now().wall().since(start.wall()), MINUTE);
    assert_eq!(clock.now().monotonic().since(start.monotonic()), MINUTE);
}

#[test]
fn setting_the_wall_time_leaves_monotonic_time_alone() {
    let clock = ManualClock::new();
    clock.advance(MINUTE);
    let monotonic = clock.now().monotonic();
    clock.set_wall(Timestamp::ZERO);
    assert_eq!((clock.now().wall(), clock.now().monotonic()), (Timestamp::ZERO, monotonic));
}

#[tokio::test(start_paused = true)]
async fn a_tokio_clock_follows_paused_time() {
    let clock = TokioClock::new();
    let start = clock.now();
    std::thread::sleep(Duration::from_millis(2));
    assert_eq!(clock.now(), start);
    tokio::time::sleep(MINUTE).await;
    assert_eq!(clock.now().wall().since(start.wall()), MINUTE);
    assert_eq!(clock.now().monotonic().since(start.monotonic()), MINUTE);
}
