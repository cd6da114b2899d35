//! Wakes a waiting call when its connection closes, or when its deadline needs a look.

use std::{pin::Pin, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    runtime::{Handle, Id},
    sync::{Notify, futures::OwnedNotified},
    time::{Sleep, sleep},
};

/// The most alarms that a connection keeps for later calls.
const MAX_SPARE: usize = 8;

pub(super) struct Alarm {
    pub(super) closed: Pin<Box<OwnedNotified>>,
    pub(super) timer: Pin<Box<Sleep>>,
    /// The timer works only while this runtime does.
    runtime: Id,
}

/// The alarms of finished calls. They stay set, since setting and clearing one costs far more than
/// taking it over. One that goes off meanwhile wakes its last caller for nothing, which is harmless.
#[derive(Default)]
pub(super) struct SpareAlarms(Mutex<Vec<Alarm>>);

impl SpareAlarms {
    /// An alarm that hears what `closed` announces from now on. Its timer may be set to any time.
    #[inline]
    pub(super) fn take(&self, closed: &Arc<Notify>) -> Alarm {
        let (runtime, spare) = (Handle::current().id(), self.0.lock().pop());
        spare.filter(|spare| spare.runtime == runtime).unwrap_or_else(|| Alarm {
            closed: Box::pin(Arc::clone(closed).notified_owned()),
            timer: Box::pin(sleep(Duration::MAX)),
            runtime,
        })
    }

    #[inline]
    pub(super) fn keep(&self, alarm: Alarm) {
        let mut spare = self.0.lock();
        if spare.len() < MAX_SPARE {
            spare.push(alarm);
        }
    }
}
