//! A fresh hit in process memory, which neither waits nor allocates.

use std::sync::Arc;

use cascache_core::{KeyKind, Moment, Record};

use super::{
    Absence, Draw, Engine, Options, Policy,
    context::{Bypass, Context},
};
use crate::storage::{Peeked, Storage, Value};

/// The result of [`Engine::quick`].
pub(crate) enum Quick<V> {
    /// A fresh value or absence.
    Hit(Option<V>),
    /// Take the full path. The read may have been drawn for more than a hit.
    Undecided(Option<Draw>),
}

impl<V> Quick<V> {
    #[inline]
    pub(crate) fn hit(self) -> Option<Option<V>> {
        if let Self::Hit(value) = self { Some(value) } else { None }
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

/// The shortcut through `storage`. Every loading call for one key comes here first, so this is also
/// where such a call is drawn for an audit.
pub(super) fn through<V: Value>(storage: &Arc<impl Storage<V>>, policy: &Policy<V>) -> Shortcut<V> {
    let plain_ages = policy.ages.are_plain();
    let is_barred = !storage.peeks() || !policy.guards.is_empty() || policy.disabled;
    let shortcut: Shortcut<V> = match Arc::clone(storage) {
        _ if is_barred => Box::new(|_, _, _, _| Quick::Undecided(None)),
        it => Box::new(move |engine, key, options, intent| {
            engine.peek(&*it, plain_ages, key, options, intent)
        }),
    };
    if policy.audit.is_none() {
        return shortcut;
    }
    Box::new(move |engine, key, options, intent| match intent {
        Intent::Load(_) if engine.draws_audit() => Quick::Undecided(Some(Draw::Audit)),
        _ => shortcut(engine, key, options, intent),
    })
}

impl<V: Value> Engine<V> {
    /// Answers from process memory if nothing stands in the way.
    ///
    /// Nothing invalid is ever stored, so a hit needs no check of the key.
    #[inline]
    pub(crate) fn quick(&self, key: &str, options: &Options, intent: Intent) -> Quick<V> {
        (self.shortcut)(self, key, options, intent)
    }

    #[inline]
    fn peek(
        &self,
        storage: &impl Storage<V>,
        plain_ages: bool,
        key: &str,
        options: &Options,
        intent: Intent,
    ) -> Quick<V> {
        let (now, must_ask) = (self.observer.now(), intent != Intent::AfterPass);
        let is_behind = (self.is_strict() || !self.own.is_open(|| now)) && must_ask;
        if is_behind || self.is_closed() || self.has_adopted_tag_rules() {
            return Quick::Undecided(None);
        }
        let near = storage.remote().is_some();
        let peeked = if self.own.invalidator.is_owing() {
            self.peek_in_debt(storage, key, now)
        } else {
            let is_plain = plain_ages && Context::with(Context::allows_plain_hit);
            storage.peek(key, now, |tags| is_plain && options.are_on(tags))
        };
        match peeked {
            Some(Peeked::Value(value)) => {
                self.observer.fresh_hit(key, near);
                Quick::Hit(Some(value))
            }
            Some(Peeked::Record(record)) if must_ask => {
                self.judge(record, now, near, key, options, intent)
            }
            _ => Quick::Undecided(None),
        }
    }

    /// The whole record, unless its key or one of its tags is owed.
    #[cold]
    fn peek_in_debt(&self, storage: &impl Storage<V>, key: &str, now: Moment) -> Option<Peeked<V>> {
        let (debts, standing) = (&self.own.invalidator, self.own.invalidator.standing());
        let peeked = (!debts.owes(KeyKind::Entry, key)).then(|| storage.peek(key, now, |_| false));
        let Peeked::Record(record) = peeked?? else { return None };
        (!debts.owes_tags(record.stamp.tags(), standing)).then_some(Peeked::Record(record))
    }

    /// The checks that call the user's code or another storage, and so cannot run under a lock.
    #[inline(never)]
    fn judge(
        &self,
        Record { value, stamp, life, .. }: Record<V>,
        now: Moment,
        near: bool,
        key: &str,
        options: &Options,
        intent: Intent,
    ) -> Quick<V> {
        let ages = &self.policy.ages;
        let is_hit = (value.is_some() || intent != Intent::Load(Absence::Refused))
            && Bypass::current().is_none()
            && options.are_on(stamp.tags())
            && ages.age(value.as_ref(), &life, now.wall()).is_fresh()
            && self.inputs.prove(&stamp);
        let is_loading = intent != Intent::Get && value.is_some();
        if is_hit && is_loading && ages.draws_refresh(&life, now.wall()) {
            return Quick::Undecided(Some(Draw::Refresh));
        }
        if !is_hit || !self.hand_up_hit(key, &stamp, life) {
            return Quick::Undecided(None);
        }
        self.observer.fresh_hit(key, near);
        if value.is_none() {
            self.observer.absence_hit();
        }
        Quick::Hit(value)
    }
}
