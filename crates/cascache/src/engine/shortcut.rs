//! A fresh hit in process memory, which neither waits nor allocates.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use cascache_core::{Life, Record, Stamp, Timestamp};

use super::{Absence, Draw, Engine, Options, Policy, bypass::Bypass, scope::Scope};
use crate::storage::{Locality, Storage, Value};

/// The result of [`Engine::quick`].
pub(crate) enum Quick<V> {
    /// A fresh value or absence.
    Hit(Option<V>),
    /// Take the full path.
    Undecided,
    /// Take the full path: the read has been drawn for more than a hit.
    Drawn(Draw),
}

impl<V> Quick<V> {
    #[inline]
    pub(crate) fn draw(&self) -> Option<Draw> {
        if let Self::Drawn(draw) = self { Some(*draw) } else { None }
    }
}

/// What the caller would do about a miss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    Get,
    Load(Absence),
    /// It is a strict call whose pass has succeeded. It takes only a plain hit.
    AfterPass,
}

/// It knows its storage's type, so the lookup is inlined and only the value is copied out.
pub(super) type Shortcut<V> =
    Box<dyn Fn(&Engine<V>, &str, &Options, Intent) -> Quick<V> + Send + Sync>;

/// The shortcut through `storage`, unless no read could ever take it. Every loading call for one key
/// comes here first, so this is also where such a call is drawn for an audit.
pub(super) fn through<V: Value>(
    storage: &Arc<impl Storage<V>>,
    policy: &Policy<V>,
) -> Option<Shortcut<V>> {
    let shortcut = to_memory(storage, policy);
    if policy.audit.is_none() {
        return shortcut;
    }
    Some(Box::new(move |engine, key, options, intent| match &shortcut {
        _ if matches!(intent, Intent::Load(_)) && engine.draws_audit() => Quick::Drawn(Draw::Audit),
        Some(shortcut) => shortcut(engine, key, options, intent),
        None => Quick::Undecided,
    }))
}

fn to_memory<V: Value>(storage: &Arc<impl Storage<V>>, policy: &Policy<V>) -> Option<Shortcut<V>> {
    let (storage, locality) = (Arc::clone(storage), storage.locality());
    if locality == Locality::Remote || !policy.guards.is_empty() || policy.disabled {
        return None;
    }
    let near = locality == Locality::Near;
    Some(Box::new(move |engine, key, options, intent| {
        engine.peek(&*storage, near, key, options, intent)
    }))
}

impl<V: Value> Engine<V> {
    /// Answers from process memory if nothing stands in the way.
    ///
    /// Nothing invalid is ever stored, so a hit needs no check of the key.
    #[inline]
    pub(crate) fn quick(&self, key: &str, options: &Options, intent: Intent) -> Quick<V> {
        match &self.shortcut {
            Some(shortcut) => shortcut(self, key, options, intent),
            None => Quick::Undecided,
        }
    }

    #[inline]
    fn peek(
        &self,
        storage: &impl Storage<V>,
        near: bool,
        key: &str,
        options: &Options,
        intent: Intent,
    ) -> Quick<V> {
        let must_ask = intent != Intent::AfterPass;
        if self.skips_shortcut.load(Relaxed) && must_ask || self.invalidator.is_owing() {
            return Quick::Undecided;
        }
        let now = self.observer.now();
        if self.policy.gate.as_ref().is_some_and(|gate| !gate.is_open(now)) && must_ask {
            return Quick::Undecided;
        }
        // Most hits need nothing of their record but its value, and copy no more than that.
        let wants_little = Scope::allows_plain_hit() && self.policy.ages.are_plain();
        let see = |value: Option<&V>, stamp: &Stamp, life: &Life| match value {
            Some(value)
                if wants_little
                    && now.wall() < life.fresh_until()
                    && (stamp.inputs().is_empty() || storage.are_live_tags(stamp.inputs()))
                    && options.are_on(stamp) =>
            {
                Ok(value.clone())
            }
            _ => Err(Record::new(value.cloned(), stamp.clone(), *life)),
        };
        match storage.peek(key, now, see) {
            Some(Ok(value)) => {
                self.observer.fresh_hit(key, near);
                Quick::Hit(Some(value))
            }
            Some(Err(record)) if must_ask => {
                self.judge(record, now.wall(), near, key, options, intent)
            }
            _ => Quick::Undecided,
        }
    }

    /// The checks that call the user's code or another storage, and so cannot run under a lock.
    #[inline(never)]
    fn judge(
        &self,
        Record { value, stamp, life, .. }: Record<V>,
        now: Timestamp,
        near: bool,
        key: &str,
        options: &Options,
        intent: Intent,
    ) -> Quick<V> {
        let ages = &self.policy.ages;
        let is_hit = (value.is_some() || intent != Intent::Load(Absence::Refused))
            && Bypass::current().is_none()
            && options.are_on(&stamp)
            && ages.age(value.as_ref(), &life, now).is_fresh()
            && self.inputs.prove(&stamp);
        if !is_hit {
            return Quick::Undecided;
        }
        if intent != Intent::Get && value.is_some() && ages.draws_refresh(&life, now) {
            return Quick::Drawn(Draw::Refresh);
        }
        if Scope::is_tracking() && !self.hand_up_hit(key, &stamp, life) {
            return Quick::Undecided;
        }
        self.observer.fresh_hit(key, near);
        if value.is_none() {
            self.observer.absence_hit();
        }
        Quick::Hit(value)
    }
}
