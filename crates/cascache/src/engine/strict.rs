//! Strict reads: a call waits for a pass of each source before it looks at anything.
//!
//! A cache is strict if one of its sources is, or if it derives from or loads from a strict cache.
//! Its calls wait for every source of the cache and of its inputs, strict or not. The outcome is the
//! call's [`Currency`], which holds for all its looks, and for its loader's reads of those inputs.

use std::sync::{Arc, Weak, atomic::Ordering::Relaxed};

use cascache_core::{BoxFuture, event::EventKind};
use futures_util::future::join_all;

use super::{
    Call, Engine, Intent, Quick, as_of::PassNumbers, call::Currency, scope::Scope,
    strictness::Dependent,
};
use crate::storage::{Many, Value};

const MISSTACKED: &str = "a layer under this cache has a source that this cache lacks, so its \
    changes do not reach this one: give every layer the same sources. If that source is strict, this \
    cache gives no hit";

/// How a call learns its currency.
pub(super) enum Wait {
    /// It needs no pass, or its loader's call has waited for it.
    Settled(Currency),
    ForPasses,
}

impl<V: Value> Dependent for Engine<V> {
    fn become_strict(&self) {
        self.skips_shortcut.store(true, Relaxed);
        self.inputs.own().strictness.raise();
    }
}

impl<V: Value> Engine<V> {
    pub(super) fn note_strict_sources(self: &Arc<Self>) {
        for input in &self.inputs.caches()[1..] {
            input.strictness.pass_on_to(Arc::downgrade(self) as Weak<Self>);
        }
        if self.policy.gate.as_ref().is_some_and(|gate| gate.is_strict()) {
            self.become_strict();
        }
    }

    /// `lower` has become a layer of this cache.
    pub(super) fn note_strict_layer(self: &Arc<Self>, lower: &Self) {
        self.has_layers.store(true, Relaxed);
        lower.inputs.own().strictness.pass_on_to(Arc::downgrade(self) as Weak<Self>);
        let own = self.inputs.own();
        let sources = lower.policy.gate.iter().flat_map(|gate| gate.subscriptions());
        let lacked = sources.filter_map(|it| it.passes()).filter(|it| !own.follows(it.source_id()));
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
        is_marked(self)
            || self.has_layers.load(Relaxed)
                && self.lower_layers().iter().any(|layer| is_marked(layer))
    }

    pub(crate) fn is_strict(&self) -> bool {
        self.inputs.own().strictness.is_strict()
    }

    /// What a call that is made now, inside `scope` if any, must do before it looks.
    pub(super) fn wait_needed(&self, scope: Option<&Scope>) -> Wait {
        match scope.and_then(|scope| scope.currency_for(&self.inputs)) {
            _ if self.is_off() => Wait::Settled(Currency::Lagging),
            Some((Currency::Behind, _)) => Wait::Settled(Currency::Behind),
            Some((Currency::Current, true)) if !self.is_misstacked() => {
                Wait::Settled(Currency::Current)
            }
            Some((Currency::Current, _)) => Wait::ForPasses,
            _ if self.is_strict() => Wait::ForPasses,
            _ => Wait::Settled(Currency::Lagging),
        }
    }

    /// Gives the call its currency, unless it has one.
    pub(super) async fn settle_currency(&self, call: &mut Call) {
        if call.currency == Currency::Lagging {
            call.currency = match self.wait_needed(Scope::current().as_ref()) {
                Wait::Settled(currency) => currency,
                Wait::ForPasses => self.wait_for_passes().await,
            };
        }
    }

    /// Gives a call for one key its currency, and then tries the shortcut that it had to pass by.
    pub(crate) async fn hit_after_pass(&self, key: &str, call: &mut Call) -> Option<V> {
        self.settle_currency(call).await;
        let is_plain = call.drawn.is_none() && !self.is_closed() && !self.has_adopted_tag_rules();
        if call.currency != Currency::Current || !is_plain {
            return None;
        }
        match self.quick(key, &call.options, Intent::AfterPass) {
            Quick::Hit(value) => value,
            Quick::Undecided | Quick::Drawn(_) => None,
        }
    }

    pub(super) fn wait_for_passes(&self) -> BoxFuture<'_, Currency> {
        Box::pin(async {
            let began = self.observer.now().monotonic();
            let (mut pass, mut is_current) = (0, false);
            if let Some((first, mut waits)) = self.start_waits() {
                pass = first;
                is_current = match waits.len() {
                    1 => waits.remove(0).await,
                    _ => !Box::pin(join_all(waits)).await.contains(&false),
                };
            }
            let duration = self.observer.now().monotonic().since(began);
            self.observer.pass_wait(duration, is_current.then_some(pass));
            if is_current { Currency::Current } else { Currency::Behind }
        })
    }

    /// The number of the first pass, and a wait for each subscription. It is `None` if no pass could
    /// make the call current.
    fn start_waits(&self) -> Option<(u64, Many<BoxFuture<'_, bool>>)> {
        let gates = || self.inputs.caches().iter().filter_map(|it| Some(&it.gate.as_ref()?.0));
        if self.is_misstacked() || gates().any(|gate| gate.is_shut()) {
            return None;
        }
        let (mut numbers, mut first, mut waits) = (PassNumbers::default(), None, Many::new());
        for source in gates().flat_map(|gate| gate.subscriptions()) {
            waits.push(match source.passes() {
                Some(passes) => {
                    let pass = numbers.for_call(passes);
                    first.get_or_insert(pass);
                    passes.wait(pass)
                }
                None => source.is_current(),
            });
        }
        Some((first.unwrap_or_default(), waits))
    }
}
