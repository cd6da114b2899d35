//! Waiting for other processes.

use std::{
    os::unix::process::parent_id,
    thread,
    time::{Duration, Instant},
};

/// Long enough that a busy machine never looks like a fleet that is stuck.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) const POLL: Duration = Duration::from_millis(20);

/// Whether `holds` came true within [`PATIENCE`].
pub(crate) fn eventually(mut holds: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !holds() {
        if started.elapsed() > PATIENCE {
            return false;
        }
        thread::sleep(POLL);
    }
    true
}

#[track_caller]
pub(crate) fn until(what: &str, holds: impl FnMut() -> bool) {
    assert!(eventually(holds), "gave up waiting until {what}");
}

/// Returns once the process `parent` is no longer this one's parent.
pub(crate) async fn orphaned(parent: u32) {
    while parent_id() == parent {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
