//! Calls that are made inside a loader, of this cache or of another.

use std::{collections::HashMap, sync::Arc};

use cascache_core::{Life, Stamp, Timestamp};

use super::{
    Engine, Order, access::Currency, context::Bypass, inherited::Proof, load::Answering,
    scope::Scope,
};
use crate::storage::Value;

impl<V: Value> Engine<V> {
    /// The way into the load path.
    ///
    /// A key that a layer above is loading gets that layer's tags, so that a tag invalidates both.
    #[inline]
    pub(crate) fn load<'a>(self: &'a Arc<Self>, order: Order<'a, V>) -> Answering<'a> {
        let has_tags =
            |it: &Scope| order.keys.iter().any(|key| !self.tags_from(it, key).is_empty());
        let Some(scope) = Scope::current().filter(has_tags) else {
            return self.load_and_audit(order);
        };
        Box::pin(async move {
            let Order { keys, call, load, answers } = order;
            let mut groups: HashMap<&[String], Vec<usize>> = HashMap::new();
            for (at, key) in keys.iter().enumerate() {
                groups.entry(self.tags_from(&scope, key)).or_default().push(at);
            }
            for (tags, places) in groups {
                let keys: Vec<&str> = places.iter().map(|&at| keys[at]).collect();
                let mut options = call.options.clone();
                options.add_tags(tags);
                options.check()?;
                let mut call = call.with(&options);
                call.batch = call.batch.map(|_| keys.len());
                let mut group = vec![None; keys.len()];
                self.load_and_audit(Order { keys: &keys, call, load, answers: &mut group }).await?;
                places.into_iter().zip(group).for_each(|(at, answer)| answers[at] = answer);
            }
            Ok(())
        })
    }

    fn tags_from<'a>(&self, scope: &'a Scope, key: &str) -> &'a [String] {
        scope.as_copy(self.own.id, key).map_or(&[], |(_, tags)| tags)
    }

    /// Gives the loader that made this read, if one did, the fences under which it was answered.
    /// They are never snapshotted again: an invalidation may have landed since.
    #[inline]
    pub(super) fn hand_up(&self, key: &str, proof: &Proof, limit: Option<Life>) {
        if let Some(scope) = Scope::current().filter(|scope| scope.tracks) {
            // What a bypassed read gives may never be committed.
            let proof = if Bypass::current().is_some() { &Proof::Unfit } else { proof };
            let limit = limit.map(|limit| self.clock_time(limit));
            scope.inherit(&self.inputs, key, proof, limit);
        }
    }

    /// [`hand_up`](Self::hand_up) for the shortcut. It declines an entry that lacks a tag of the
    /// layer above, and any while the loader's own call may use no hit.
    pub(super) fn hand_up_hit(&self, key: &str, stamp: &Stamp, life: Life) -> bool {
        let has = |name: &String| stamp.tags().iter().any(|tag| tag.name() == name);
        let Some(scope) = Scope::current().filter(|scope| scope.tracks) else { return true };
        let may_hit = match self.known_currency(Some(&scope)) {
            Some(Currency::Current) => true,
            Some(Currency::Lagging) => !self.is_under_closed_gate(),
            Some(Currency::Behind) | None => false,
        };
        let suits = may_hit && self.tags_from(&scope, key).iter().all(has);
        if suits {
            self.hand_up(key, &Proof::Fenced(stamp.clone()), Some(life));
        }
        suits
    }

    #[inline]
    pub(super) fn is_under_closed_gate(&self) -> bool {
        Scope::current().is_some_and(|scope| scope.is_under_closed_gate(self.own.id))
    }

    /// A life in this cache's time, which may be [ahead](crate::time::Time::ahead) of the
    /// clock, as a limit for a layer above.
    pub(super) fn clock_time(&self, life: Life) -> Life {
        let (ahead, zero) = (self.observer.time.ahead(), Timestamp::ZERO);
        shifted(life, |time| zero.after(time.since(zero).saturating_sub(ahead)))
    }

    /// A lower layer's limit in this cache's time.
    pub(super) fn own_time(&self, limit: Life) -> Life {
        let ahead = self.observer.time.ahead();
        shifted(limit, |time| time.after(ahead))
    }
}

fn shifted(life: Life, shift: impl Fn(Timestamp) -> Timestamp) -> Life {
    Life::new(shift(life.loaded_at()), shift(life.fresh_until()), shift(life.expires_at()))
}
