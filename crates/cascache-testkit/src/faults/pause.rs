//! Holds one call still while a test does something else.

use tokio::sync::{oneshot, watch};

/// Holds one call to a backend. Made by [`Faults::pause`](super::Faults::pause).
#[derive(Debug)]
#[must_use = "dropping a pause releases it"]
pub struct Pause {
    reached: watch::Receiver<bool>,
    _hold: oneshot::Sender<()>,
}

/// The call's side of a [`Pause`].
#[derive(Debug)]
pub(super) struct Gate {
    reached: watch::Sender<bool>,
    released: oneshot::Receiver<()>,
}

impl Pause {
    pub(super) fn new() -> (Self, Gate) {
        let (announce, reached) = watch::channel(false);
        let (hold, released) = oneshot::channel();
        (Self { reached, _hold: hold }, Gate { reached: announce, released })
    }

    /// Waits until a call is being held.
    ///
    /// # Panics
    /// If no call can arrive any more.
    pub async fn reached(&mut self) {
        let arrival = self.reached.wait_for(|&reached| reached).await;
        arrival.expect("the call, or its backend, was dropped before it reached the pause");
    }

    /// Whether a call has arrived.
    pub fn is_reached(&self) -> bool {
        *self.reached.borrow()
    }

    /// Lets the call go on.
    pub fn release(self) {}
}

impl Gate {
    pub(super) fn is_abandoned(&self) -> bool {
        self.reached.is_closed()
    }

    pub(super) async fn pass(self) {
        self.reached.send_replace(true);
        // Nothing is ever sent: the pause releases the call by going away.
        let _ = self.released.await;
    }
}
