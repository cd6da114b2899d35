use std::{
    thread,
    time::{Duration, Instant, SystemTime},
};

use cascache_core::{Clock, Freshness, Life, SystemClock, Timestamp};

/// More than the counter can drift between two anchors.
const SLACK: Duration = Duration::from_millis(5);

#[test]
fn wall_time_lies_between_two_readings_of_the_system() {
    let clock = SystemClock::new();
    for _ in 0..50 {
        let before = SystemTime::UNIX_EPOCH.elapsed().unwrap();
        let wall = clock.now().wall().since(Timestamp::ZERO);
        let after = SystemTime::UNIX_EPOCH.elapsed().unwrap();
        assert!((before - SLACK..after + SLACK).contains(&wall), "{before:?} {wall:?} {after:?}");
        thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn monotonic_time_keeps_pace_on_every_thread() {
    let clock = SystemClock::new();
    for pause in [0, 1, 8, 30].map(Duration::from_millis) {
        let (outer, start) = (Instant::now(), clock.now().monotonic());
        thread::sleep(pause);
        let end = thread::spawn(|| SystemClock::new().now().monotonic()).join().unwrap();
        let (passed, at_most) = (end.since(start), outer.elapsed());
        assert!(passed + SLACK >= pause && passed <= at_most + SLACK, "{passed:?} for {pause:?}");
    }
}

#[test]
fn timestamps_saturate_at_both_ends() {
    assert_eq!(Timestamp::from_nanos(1).after(Duration::MAX), Timestamp::MAX);
    assert_eq!(Timestamp::ZERO.since(Timestamp::MAX), Duration::ZERO);
}

#[test]
fn a_life_is_fresh_then_aged_then_expired() {
    let at = Timestamp::from_nanos;
    let life = Life::new(at(10), at(20), at(30));
    let found = [0, 19, 20, 29, 30].map(|now| life.freshness(at(now)));
    use Freshness::{Aged, Expired, Fresh};
    assert_eq!(found, [Fresh, Fresh, Aged, Aged, Expired]);
    assert_eq!(Life::new(at(10), at(40), at(30)).freshness(at(30)), Expired);
}
