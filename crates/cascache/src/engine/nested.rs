//! Calls that are made inside a loader, of this cache or of another.

use std::{collections::HashMap, sync::Arc};

use cascache_core::{Life, Stamp, Timestamp};

use super::{
    Call, Engine, Source,
    bypass::Bypass,
    call::Currency,
    inherited::Proof,
    load::Answers,
    scope::{AnsweredRead, Scope},
    strict::Wait,
};
use crate::storage::Value;

impl<V: Value> Engine<V> {
    /// An answer for each key, in order. Only bad options and the loader can make it fail.
    ///
    /// A key that a layer above is loading gets that layer's tags, so that a tag invalidates both.
    pub(crate) fn load<'a>(
        self: &'a Arc<Self>,
        keys: &'a [&'a str],
        mut call: Call,
        source: &'a mut dyn Source<V>,
    ) -> Answers<'a, V> {
        let scope = Scope::current();
        match self.wait_needed(scope.as_ref()) {
            _ if call.currency != Currency::Lagging => {}
            Wait::Settled(currency) => call.currency = currency,
            // The caller has not arrived for any shared load until this is over.
            Wait::ForPasses if !keys.is_empty() => {
                return Box::pin(async move {
                    call.currency = self.wait_for_passes().await;
                    self.load_in(scope, keys, call, source).await
                });
            }
            Wait::ForPasses => {}
        }
        self.load_in(scope, keys, call, source)
    }

    fn load_in<'a>(
        self: &'a Arc<Self>,
        scope: Option<Scope>,
        keys: &'a [&'a str],
        call: Call,
        source: &'a mut dyn Source<V>,
    ) -> Answers<'a, V> {
        match scope {
            Some(scope) if keys.iter().any(|key| !self.tags_from(&scope, key).is_empty()) => {
                self.load_by_tags(scope, keys, call, source)
            }
            _ => self.load_and_audit(keys, call, source),
        }
    }

    fn load_by_tags<'a>(
        self: &'a Arc<Self>,
        scope: Scope,
        keys: &'a [&'a str],
        call: Call,
        source: &'a mut dyn Source<V>,
    ) -> Answers<'a, V> {
        Box::pin(async move {
            let mut groups: HashMap<&[String], Vec<usize>> = HashMap::new();
            for (at, key) in keys.iter().enumerate() {
                groups.entry(self.tags_from(&scope, key)).or_default().push(at);
            }
            let mut answers: Vec<_> = keys.iter().map(|_| None).collect();
            for (tags, places) in groups {
                let keys: Vec<&str> = places.iter().map(|&at| keys[at]).collect();
                let mut call = call.clone();
                call.options.add_tags(tags);
                call.batch = call.batch.map(|_| keys.len());
                for (at, answer) in
                    places.into_iter().zip(self.load_and_audit(&keys, call, source).await?)
                {
                    answers[at] = Some(answer);
                }
            }
            Ok(answers.into_iter().flatten().collect())
        })
    }

    fn tags_from<'a>(&self, scope: &'a Scope, key: &str) -> &'a [String] {
        scope.as_copy(self.id, key).map_or(&[], |(_, tags)| tags)
    }

    /// Gives the loader that made this read, if one did, the fences under which it was answered.
    /// They are never snapshotted again: an invalidation may have landed since.
    pub(super) fn hand_up(&self, key: &str, proof: &Proof, limit: Option<Life>) {
        if let Some(scope) = Scope::current() {
            // What a bypassed read gives may never be committed.
            let proof = if Bypass::current().is_some() { &Proof::Unfit } else { proof };
            let limit = limit.map(|limit| self.clock_time(limit));
            scope.inherit(&AnsweredRead { inputs: &self.inputs, key, proof, limit });
        }
    }

    /// [`hand_up`](Self::hand_up) for the shortcut. It declines an entry that lacks a tag of the
    /// layer above, and any while the loader's own call may use no hit.
    #[cold]
    pub(super) fn hand_up_hit(&self, key: &str, stamp: &Stamp, life: Life) -> bool {
        let has = |name: &String| stamp.tags().iter().any(|tag| tag.name() == name);
        let scope = Scope::current();
        let may_hit = match self.wait_needed(scope.as_ref()) {
            Wait::Settled(Currency::Current) => true,
            Wait::Settled(Currency::Lagging) => !Scope::is_under_closed_gate(self.id),
            Wait::Settled(Currency::Behind) | Wait::ForPasses => false,
        };
        let suits = may_hit && scope.is_none_or(|it| self.tags_from(&it, key).iter().all(has));
        if suits {
            self.hand_up(key, &Proof::Fenced(stamp.clone()), Some(life));
        }
        suits
    }

    /// A life in this cache's time, which may be [ahead](crate::time::Time::ahead) of the
    /// clock, as a limit for a layer above.
    pub(super) fn clock_time(&self, life: Life) -> Life {
        let ahead = self.observer.time.ahead();
        shifted(life, |time| {
            Timestamp::ZERO.after(time.since(Timestamp::ZERO).saturating_sub(ahead))
        })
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
