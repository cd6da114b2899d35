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
use futures_util::{FutureExt, future::select};
use tokio::{
    runtime::Handle,
    time::{Instant, sleep, sleep_until},
};

use super::{
    LoadFn,
    flights::Tick,
    job::Job,
    state::{KeyState, keys_led, leads},
};
use crate::{
    engine::{
        context::{self, Bypass},
        scope::{Layers, LoaderCall, Scope},
    },
    many::Many,
    observer::{OpenSpan, only},
    storage::Value,
};

pub(super) type Loaded<V> = Result<Many<Option<V>>, Error>;

/// A call of a loader that has begun.
pub(super) struct Running {
    pub(super) call: Arc<LoaderCall>,
    pub(super) tick: Tick,
    pub(super) began: Moment,
    /// When `load_timeout` ends.
    pub(super) deadline: Option<Instant>,
    reason: LoadReason,
    span: OpenSpan,
}

impl<'j, V: Value> Job<'j, V> {
    /// It is `None` if no key is left to load.
    #[inline]
    pub(super) fn begin(&self, states: &[KeyState<V>]) -> Option<Running> {
        let (engine, mut reasons) = (self.engine, leads(states).map(|(miss, _)| miss.reason));
        let reason = match reasons.next()? {
            _ if Bypass::current() == Some(Bypass::Audit) => LoadReason::Audit,
            _ if reasons.any(|reason| reason == LoadReason::Miss) => LoadReason::Miss,
            first => first,
        };
        let keys = keys_led(states);
        let span = engine.observer.span(ActivityKind::Load(reason), only(&keys), keys.len());
        let (inputs, outer) = (Arc::clone(&engine.inputs), self.caller.outer.clone());
        let (node, currency, layers) = (self.caller.node, self.call.currency, self.layers(states));
        let (key_list, reads) = Default::default();
        let call = LoaderCall { node, keys, layers, inputs, currency, key_list, reads, outer };
        Some(Running {
            call: Arc::new(call),
            tick: engine.loads.flights.tick(),
            began: engine.observer.now(),
            deadline: engine.policy.loads.timeout.and_then(|it| Instant::now().checked_add(it)),
            reason,
            span,
        })
    }

    pub(super) fn call_loader<'a>(
        &'a self,
        running: &'a Running,
        states: &[KeyState<V>],
        load: &'a mut dyn LoadFn<V>,
    ) -> impl Future<Output = Loaded<V>> + use<'a, 'j, V> {
        let (mut timer, scope) = (self.timer(running, states), Some(Scope::of(&running.call)));
        // The user's function is called by the first poll, and so inside the scope.
        let mut load =
            context::Context { scope, bypass: None }.around(load.load(&running.call.keys));
        poll_fn(move |cx| {
            let _in_span = running.span.enter();
            let polled = catch_unwind(AssertUnwindSafe(|| load.poll_unpin(cx)));
            self.after_poll(running, polled, &mut timer, cx)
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

    #[inline]
    fn report(&self, running: &Running, error: Option<Error>) {
        let (observer, keys, reason) = (&self.engine.observer, &running.call.keys, running.reason);
        let duration = observer.time_for_hooks().since(running.began.monotonic());
        observer.emit(only(keys), EventKind::Load { reason, keys: keys.len(), duration, error });
    }

    /// What runs beside the loader: it extends the fences that could expire under it, and gives the
    /// error once its time is up.
    fn timer<'a>(
        &'a self,
        running: &Running,
        states: &[KeyState<V>],
    ) -> Option<BoxFuture<'a, Error>> {
        let (extending, deadline) = (self.extend_fences(states), running.deadline);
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
    fn extend_fences<'a>(&'a self, states: &[KeyState<V>]) -> Option<BoxFuture<'a, ()>> {
        let after: Duration = leads(states).filter_map(|(miss, _)| miss.extend_after).min()?;
        let (store, observer) = (self.engine.storage.remote()?, &self.engine.observer);
        Handle::try_current().ok()?;
        let stamps =
            leads(states).map(|(miss, it)| Some((Arc::clone(&it.key), miss.stamp.clone()?)));
        let stamps: Vec<_> = stamps.flatten().collect();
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
            if let Err(error) = store.extend(&Vec::from_iter(fences), store.reservation_ttl()).await
            {
                observer.store_error(None, Operation::Reserve, &error);
            }
        }))
    }

    fn layers(&self, states: &[KeyState<V>]) -> Option<Layers> {
        let layers = self.engine.has_layers().then(|| self.engine.lower_layers())?;
        let caches = layers.iter().map(|layer| layer.own.id).collect();
        let keys = leads(states).enumerate().map(|(at, (miss, leader))| {
            let tags = match &miss.stamp {
                Some(stamp) => stamp.tags().iter().map(Tag::name).map(str::to_owned).collect(),
                None => self.call.options.tags().to_vec(),
            };
            (Arc::clone(&leader.key), (at, tags))
        });
        Some(Layers { caches, keys: keys.collect() })
    }
}
