//! A cache, as each of its sources sees it.

use std::sync::{Arc, Weak};

use cascache_core::{
    BoxFuture, Error, ErrorKind, Measure, Namespace, Timestamp,
    event::EventKind,
    source::{Changes, Source, Subscriber},
};

use super::{Engine, gate::Gate};
use crate::{
    invalidation::{Cause, Reach},
    observer::Observer,
    storage::Value,
    target::Target,
};

pub(super) struct SourceLink<V> {
    engine: Weak<Engine<V>>,
    observer: Arc<Observer>,
    /// A source sets deadlines under its own lock, where the cache must not come to be dropped.
    gate: Option<Arc<Gate>>,
    shares_fences: bool,
    /// The source's place among the cache's.
    place: usize,
}

impl<V: Value> Engine<V> {
    /// Subscribes to the cache's sources.
    pub(crate) fn follow(self: &Arc<Self>, sources: &[Arc<dyn Source>]) -> Result<(), Error> {
        // A cache with no source has a link too, by which the source of a layer above it sees it.
        let link = |place| {
            let (engine, observer) = (Arc::downgrade(self), Arc::clone(&self.observer));
            let (gate, shares_fences) = (self.own.gate.clone(), self.storage.are_shared());
            Arc::new(SourceLink { engine, observer, gate, shares_fences, place })
        };
        let links = self.links.get_or_init(|| (0..sources.len().max(1)).map(link).collect());
        if let Some(gate) = &self.own.gate {
            let subscribe = |(source, link): (&dyn Source, _)| {
                source.subscribe(Arc::downgrade(link) as Weak<SourceLink<V>>)
            };
            let subscriptions = sources.iter().map(Arc::as_ref).zip(links).map(subscribe);
            gate.connect(subscriptions.collect::<Result<_, _>>()?);
        }
        self.note_strict_sources();
        Ok(())
    }

    /// Tells the sources that the cache has another loader.
    pub(crate) fn report_loader(&self) {
        self.own.subscriptions().for_each(|source| source.loader_added());
    }

    /// Its link to the source with this id. If it has none, any other will do: that source does not
    /// know it, and so can tell.
    fn link_to(&self, source: Option<u64>) -> Option<Arc<SourceLink<V>>> {
        let place = self.own.source_ids().position(|it| it == source);
        self.links.get()?.get(place.unwrap_or_default()).cloned()
    }
}

impl<V: Value> Subscriber for SourceLink<V> {
    fn namespace(&self) -> &Namespace {
        &self.observer.namespace
    }

    fn shares_fences(&self) -> bool {
        self.shares_fences
    }

    fn layers(&self) -> Vec<Arc<dyn Subscriber>> {
        let Some(engine) = self.engine.upgrade() else { return Vec::new() };
        let source = engine.own.source_ids().nth(self.place).flatten();
        let layers = engine.lower_layers();
        layers.iter().filter_map(|layer| Some(layer.link_to(source)? as _)).collect()
    }

    fn has_loader_store(&self) -> bool {
        let loaders = self.engine.upgrade().map(|engine| engine.own.invalidator.loaders());
        loaders.iter().flatten().any(|loader| loader.keeps_values())
    }

    fn is_closed(&self) -> bool {
        self.engine.upgrade().is_none_or(|engine| engine.is_closed())
    }

    fn now(&self) -> Timestamp {
        self.observer.now().monotonic()
    }

    fn serve_until(&self, deadline: Timestamp) {
        if let Some(gate) = &self.gate {
            gate.serve_until(self.place, deadline);
        }
    }

    fn invalidate<'a>(&'a self, changes: &'a Changes) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let dropped = || Error::new(ErrorKind::Closed, "the cache has been dropped");
            let engine = self.engine.upgrade().ok_or_else(dropped)?;
            let keys = Target::Keys(changes.keys().map(Into::into).collect());
            let tags = Target::Tags(changes.tags().map(Into::into).collect());
            let layers = engine.lower_layers();
            let run = |target| {
                engine.begin_invalidation(&layers, target, Cause::Source).run(Reach::LoadersToo)
            };
            if changes.is_everything() {
                return run(&Target::All).await;
            }
            // Both begin at once, so that both become debts if the call is dropped.
            let both = [&keys, &tags].map(run);
            futures_util::future::join_all(both).await.into_iter().collect()
        })
    }

    fn hold(&self, changes: &Changes) -> Option<Box<dyn Send + Sync>> {
        let engine = self.engine.upgrade()?;
        if changes.tags().len() == 0 || engine.tag_rules().is_empty() {
            return None;
        }
        let layers = engine.lower_layers();
        let local = layers.iter().chain([&engine]).flat_map(|it| &it.own.invalidator.recent_tags);
        let held: Vec<_> = local.map(|recent| recent.hold(changes.tags())).collect();
        (!held.is_empty()).then(|| Box::new(held) as _)
    }

    fn emit(&self, event: EventKind) {
        self.observer.emit(None, event);
    }

    fn measure(&self, measure: Measure) {
        self.observer.measure(measure);
    }
}
