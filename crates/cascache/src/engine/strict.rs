//! Strict reads: a call waits for a pass of each source before it looks at anything.
//!
//! A cache is strict if one of its sources is, or if it derives from or loads from a strict cache.
//! Its calls wait for every source of the cache and of its inputs, strict or not. The outcome is the
//! call's [`Currency`], which holds for all its looks, and for its loader's reads of those inputs.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use cascache_core::{BoxFuture, event::EventKind};
use futures_util::future::join_all;

use super::{Access, Call, Engine, Intent, access::Currency, as_of::PassNumbers, scope::Scope};
use crate::{futures::boxed, many::Many, storage::Value};

const MISSTACKED: &str = "a layer under this cache has a source that this cache lacks, so its \
    changes do not reach this one: give every layer the same sources. If that source is strict, this \
    cache gives no hit";

impl<V: Value> Engine<V> {
    pub(super) fn note_strict_sources(&self) {
        for input in &self.inputs.caches()[1..] {
            input.strictness.pass_on_to(Arc::downgrade(&self.own.strictness));
        }
        if self.own.gate.as_ref().is_some_and(|gate| gate.is_strict()) {
            self.own.strictness.raise();
        }
    }

    /// `lower` has become a layer of this cache.
    pub(super) fn note_strict_layer(&self, lower: &Self) {
        lower.own.strictness.pass_on_to(Arc::downgrade(&self.own.strictness));
        let sources = lower.own.subscriptions().filter_map(|source| source.passes());
        let lacked = sources.filter(|passes| !self.own.follows(passes.source_id()));
        let is_strict = lacked.map(|passes| passes.is_strict()).max();
        if is_strict.is_some() {
            self.observer.emit(None, EventKind::Warning { message: MISSTACKED });
        }
        if is_strict == Some(true) {
            self.is_misstacked.store(true, Relaxed);
        }
    }

    /// Whether it, or a layer under it, is above a strict source whose changes do not reach it.
    fn is_misstacked(&self) -> bool {
        let is_marked = |engine: &Self| engine.is_misstacked.load(Relaxed);
        is_marked(self) || self.lower_layers().iter().any(|layer| is_marked(layer))
    }

    pub(crate) fn is_strict(&self) -> bool {
        self.own.strictness.is_strict()
    }

    /// The currency of a call that is made now, inside `scope` if any, unless it has to wait for passes.
    #[inline]
    pub(super) fn known_currency(&self, scope: Option<&Scope>) -> Option<Currency> {
        match scope.and_then(|scope| scope.currency_for(&self.inputs)) {
            None if !self.is_strict() => Some(Currency::Lagging),
            _ if self.is_off() => Some(Currency::Lagging),
            Some((Currency::Behind, _)) => Some(Currency::Behind),
            Some((Currency::Current, true)) if !self.is_misstacked() => Some(Currency::Current),
            _ => None,
        }
    }

    /// Gives the call its currency, unless it has one. The caller has not arrived for any shared load
    /// until this is over.
    #[inline]
    pub(crate) async fn settle_currency(&self, call: &mut Call<'_>) {
        if call.currency == Currency::Lagging {
            call.currency = match self.known_currency(Scope::current().as_ref()) {
                Some(currency) => currency,
                None => self.wait_for_passes().await,
            };
        }
    }

    /// Tries the shortcut that a strict call had to pass by.
    #[inline]
    pub(crate) fn hit_after_pass(&self, key: &str, call: Call<'_>) -> Option<V> {
        let has_passed = call.currency == Currency::Current && call.drawn.is_none();
        has_passed.then(|| self.quick(key, call.options, Intent::AfterPass))?.hit()?
    }

    fn wait_for_passes(&self) -> BoxFuture<'_, Currency> {
        boxed(|| async {
            let began = self.observer.now().monotonic();
            let (caches, mut numbers) = (self.inputs.caches(), PassNumbers::default());
            let may_succeed = !self.is_misstacked() && !caches.iter().any(Access::is_shut);
            let (mut first, mut waits) = (None, Many::new());
            for source in caches.iter().filter(|_| may_succeed).flat_map(Access::subscriptions) {
                let pass = source.passes().map(|passes| (passes, numbers.for_call(passes)));
                first = first.or(pass.map(|(_, number)| number));
                waits.push(pass.map_or_else(|| source.is_current(), |(it, pass)| it.wait(pass)));
            }
            let is_current = match waits.len() {
                1 => waits.remove(0).await,
                _ => may_succeed && !Box::pin(join_all(waits)).await.contains(&false),
            };
            let duration = self.observer.now().monotonic().since(began);
            self.observer.pass_wait(duration, is_current.then(|| first.unwrap_or_default()));
            if is_current { Currency::Current } else { Currency::Behind }
        })
    }
}
