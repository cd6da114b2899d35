//! The call of a loader: its scope, its span, its time limit, and the fences that it loads under.

use std::{
    collections::HashMap,
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use cascache_core::{
    ActivityKind, BoxFuture, Error, ErrorKind, Moment, Tag,
    event::{EventKind, LoadReason, Operation},
};
use futures_util::future::select;
use tokio::{
    runtime::Handle,
    time::{Instant, sleep, sleep_until},
};

use super::{
    Source,
    flights::Ticket,
    job::Job,
    state::{Lead, keys_of},
};
use crate::{
    engine::{
        bypass::Bypass,
        scope::{Layers, LoaderCall},
    },
    observer::{OpenSpan, only},
    storage::{Many, Value},
};

pub(super) type Loaded<V> = Result<Many<Option<V>>, Error>;

/// A call of a loader that has begun.
pub(super) struct Running {
    pub(super) call: Arc<LoaderCall>,
    pub(super) ticket: Ticket,
    pub(super) began: Moment,
    /// When `load_timeout` ends.
    pub(super) deadline: Option<Instant>,
    reason: LoadReason,
    span: OpenSpan,
}

impl<V: Value> Job<V> {
    pub(super) fn begin(&self, leads: &[Lead<V>]) -> Box<Running> {
        let (engine, keys) = (&self.engine, keys_of(leads));
        let missed = leads.iter().any(|(miss, _)| miss.reason == LoadReason::Miss);
        let reason = match Bypass::current() {
            Some(Bypass::Audit) => LoadReason::Audit,
            _ if missed => LoadReason::Miss,
            _ => leads[0].0.reason,
        };
        let span = engine.observer.span(ActivityKind::Load(reason), only(&keys), keys.len());
        let (inputs, outer) = (Arc::clone(&engine.inputs), self.caller.outer.clone());
        let (node, currency) = (self.caller.node, self.call.currency);
        Box::new(Running {
            call: LoaderCall::new(node, keys, self.layers(leads), inputs, currency, outer),
            ticket: engine.loads.flights.ticket(),
            began: engine.observer.now(),
            deadline: engine.policy.loads.timeout.and_then(|it| Instant::now().checked_add(it)),
            reason,
            span,
        })
    }

    pub(super) fn call_loader<'a>(
        &'a self,
        running: &'a Running,
        leads: &[Lead<V>],
        source: &'a mut dyn Source<V>,
    ) -> BoxFuture<'a, Loaded<V>> {
        let mut timer = self.timer(running, leads);
        Box::pin(async move {
            // A source calls the loader when it is first polled, and so inside the scope.
            let mut load = pin!(running.call.enter(source.load(running.call.keys())));
            poll_fn(|cx| {
                let _entered = running.span.enter();
                let polled = catch_unwind(AssertUnwindSafe(|| load.as_mut().poll(cx)));
                self.after_poll(running, polled, &mut timer, cx)
            })
            .await
        })
    }

    fn after_poll(
        &self,
        running: &Running,
        polled: std::thread::Result<Poll<Loaded<V>>>,
        timer: &mut Option<BoxFuture<'_, Error>>,
        cx: &mut Context<'_>,
    ) -> Poll<Loaded<V>> {
        let loaded = match (polled, timer) {
            (Ok(Poll::Ready(loaded)), _) => loaded,
            (Ok(Poll::Pending), None) => return Poll::Pending,
            (Ok(Poll::Pending), Some(timer)) => Err(std::task::ready!(timer.as_mut().poll(cx))),
            (Err(panic), _) => {
                self.report(running, Some(Error::new(ErrorKind::Load, "the loader panicked")));
                resume_unwind(panic)
            }
        };
        self.report(running, loaded.as_ref().err().cloned());
        Poll::Ready(loaded)
    }

    fn report(&self, running: &Running, error: Option<Error>) {
        let (observer, keys, reason) = (&self.engine.observer, running.call.keys(), running.reason);
        let duration = observer.time_for_hooks().since(running.began.monotonic());
        observer.emit(only(keys), EventKind::Load { reason, keys: keys.len(), duration, error });
    }

    /// What runs beside the loader: it extends the fences that could expire under it, and gives the
    /// error once its time is up.
    fn timer<'a>(&'a self, running: &Running, leads: &[Lead<V>]) -> Option<BoxFuture<'a, Error>> {
        let (extending, deadline) = (self.extend_fences(leads), running.deadline);
        if extending.is_none() && deadline.is_none() {
            return None;
        }
        let extend = async {
            if let Some(extending) = extending {
                extending.await;
            }
            std::future::pending().await
        };
        Some(Box::pin(async move {
            match deadline {
                Some(deadline) => _ = select(pin!(sleep_until(deadline)), pin!(extend)).await,
                None => extend.await,
            }
            let limit = self.engine.policy.loads.timeout.unwrap_or_default();
            let message = format!("the loader ran past load_timeout ({limit:?})");
            Error::new(ErrorKind::LoadTimeout, message)
        }))
    }

    /// A fence that the snapshot found ends with its old entry, and the load would then be refused.
    fn extend_fences<'a>(&'a self, leads: &[Lead<V>]) -> Option<BoxFuture<'a, ()>> {
        let (storage, observer) = (&self.engine.storage, &self.engine.observer);
        let ttl = storage.reservation_ttl()?;
        let after: Duration = leads.iter().filter_map(|(miss, _)| miss.extend_after).min()?;
        Handle::try_current().ok()?;
        let stamp =
            |(miss, leader): &Lead<V>| Some((Arc::clone(leader.key()), miss.stamp.clone()?));
        let stamps: Vec<_> = leads.iter().filter_map(stamp).collect();
        Some(Box::pin(async move {
            if !after.is_zero() {
                sleep(after).await;
            }
            let mut fences = HashMap::new();
            for (key, stamp) in &stamps {
                fences.extend(observer.namespace.entry(key).map(|key| (key, stamp.fence())));
                for tag in stamp.tags() {
                    fences.extend(observer.namespace.tag(tag.name()).map(|key| (key, tag.fence())));
                }
            }
            if let Err(error) = storage.extend(&Vec::from_iter(fences), ttl).await {
                observer.store_error(None, Operation::Reserve, &error);
            }
        }))
    }

    fn layers(&self, leads: &[Lead<V>]) -> Option<Layers> {
        let caches: Vec<_> = self.engine.lower_layers().iter().map(|layer| layer.id).collect();
        let key = |(at, (miss, leader)): (usize, &Lead<V>)| {
            let tags = match &miss.stamp {
                Some(stamp) => stamp.tags().iter().map(Tag::name).map(str::to_owned).collect(),
                None => self.call.options.tags().to_vec(),
            };
            (Arc::clone(leader.key()), (at, tags))
        };
        (!caches.is_empty())
            .then(|| Layers { caches, keys: leads.iter().enumerate().map(key).collect() })
    }
}
