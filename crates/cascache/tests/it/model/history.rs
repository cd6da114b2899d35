//! The model: a record of what has happened, and what a read may therefore return.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use tokio::{sync::oneshot, time::Instant};

use super::script::{Ending, KEYS, Key, Scope};

/// Orders all events.
pub(crate) type Tick = u64;

/// The source of the cache and the judge of its answers. A value is the number of its load.
#[derive(Clone, Default)]
pub(crate) struct History(Arc<Mutex<Events>>);

#[derive(Default)]
pub(crate) struct Events {
    tick: Tick,
    loads: Vec<Load>,
    invalidations: Vec<Invalidation>,
    vetoes: HashMap<Key, Tick>,
    deleted: HashSet<Key>,
    /// Whether new loads wait to be released.
    pub(crate) holding: bool,
    pub(crate) held: Vec<oneshot::Sender<Ending>>,
    /// Whether any load has been made to fail or panic.
    pub(crate) a_load_failed: bool,
    pub(crate) hits: u64,
}

#[derive(Debug)]
struct Load {
    key: Key,
    tagged: bool,
    absent: bool,
    began: Tick,
    /// When the cache was given the result.
    delivered: Option<(Tick, Instant)>,
}

struct Invalidation {
    scope: Scope,
    called: Tick,
    acknowledged: Option<Tick>,
}

/// What held when a read started.
pub(crate) struct Start {
    tick: Tick,
    time: Instant,
    vetoes: HashMap<Key, Tick>,
    /// The age past which a hit must not be served, if that is checked.
    pub(crate) max_age: Option<Duration>,
    /// Whether a guard judges the read's hits.
    pub(crate) guarded: bool,
}

/// What a panicking loader throws.
pub(crate) struct LoaderPanic;

impl Scope {
    pub(crate) fn covers(&self, key: Key, tagged: bool) -> bool {
        match self {
            Self::Keys(keys) => keys.contains(&key),
            Self::Tag => tagged,
            Self::All => true,
        }
    }
}

impl History {
    pub(crate) fn events(&self) -> MutexGuard<'_, Events> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// A loader. Unless `optional`, it finds even the rows that are deleted.
    pub(crate) async fn load(
        self,
        keys: Vec<String>,
        tagged: bool,
        optional: bool,
    ) -> Result<HashMap<String, String>, &'static str> {
        let (release, released) = oneshot::channel();
        let loads: Vec<_> = {
            let mut events = self.events();
            let release = events.holding.then_some(release);
            events.held.extend(release);
            keys.iter().map(|key| events.begin_load(key, tagged, optional)).collect()
        };
        match released.await.unwrap_or(Ending::Succeed) {
            Ending::Succeed => {}
            Ending::Fail => return Err("the source failed"),
            Ending::Panic => std::panic::resume_unwind(Box::new(LoaderPanic)),
        }
        let mut events = self.events();
        loads.iter().for_each(|&load| events.deliver(load));
        let found = keys.into_iter().zip(loads).filter(|&(_, load)| !events.loads[load].absent);
        Ok(found.map(|(key, load)| (key, load.to_string())).collect())
    }
}

impl Events {
    pub(crate) fn tick(&mut self) -> Tick {
        self.tick += 1;
        self.tick
    }

    pub(crate) fn begin_load(&mut self, key: &str, tagged: bool, optional: bool) -> usize {
        let key = *KEYS.iter().find(|known| **known == key).expect("a loader got an unknown key");
        let (absent, began) = (optional && self.deleted.contains(key), self.tick());
        self.loads.push(Load { key, tagged, absent, began, delivered: None });
        self.loads.len() - 1
    }

    pub(crate) fn deliver(&mut self, load: usize) {
        self.loads[load].delivered = Some((self.tick(), Instant::now()));
    }

    pub(crate) fn toggle(&mut self, key: Key) {
        if !self.deleted.remove(key) {
            self.deleted.insert(key);
        }
    }

    pub(crate) fn veto(&mut self, key: Key) {
        let now = self.tick();
        self.vetoes.insert(key, now);
    }

    /// Whether the guards keep `value`.
    pub(crate) fn keeps(&self, value: &str) -> bool {
        let load = &self.loads[value.parse::<usize>().unwrap()];
        self.vetoes.get(load.key).is_none_or(|&veto| load.began > veto)
    }

    pub(crate) fn begin_invalidation(&mut self, scope: Scope) -> usize {
        let called = self.tick();
        self.invalidations.push(Invalidation { scope, called, acknowledged: None });
        self.invalidations.len() - 1
    }

    pub(crate) fn acknowledge(&mut self, invalidation: usize) {
        self.invalidations[invalidation].acknowledged = Some(self.tick());
    }

    /// Whether an invalidation was called after `load` began, and had returned `Ok` by `then`.
    pub(crate) fn is_stale(&self, load: usize, then: Tick) -> bool {
        let load = &self.loads[load];
        self.invalidations.iter().any(|it| {
            it.scope.covers(load.key, load.tagged)
                && it.called > load.began
                && it.acknowledged.is_some_and(|at| at < then)
        })
    }

    pub(crate) fn begin_read(&mut self) -> Start {
        let (tick, vetoes) = (self.tick(), self.vetoes.clone());
        Start { tick, time: Instant::now(), vetoes, max_age: None, guarded: false }
    }

    /// Panics unless some load justifies this answer. `None` claims that the row is absent.
    pub(crate) fn judge(&mut self, start: &Start, key: Key, answer: Option<&str>) {
        let gave = |(number, load): &(usize, &Load)| {
            load.key == key && answer == (!load.absent).then(|| number.to_string()).as_deref()
        };
        let origins: Vec<_> = self.loads.iter().enumerate().filter(gave).map(|it| it.0).collect();
        let faults: Option<Vec<_>> = origins.iter().map(|&load| self.fault(start, load)).collect();
        if let Some(faults) = faults {
            let fault = faults.last().unwrap_or(&"was never loaded for that key");
            panic!("the read of {key} at tick {} gave {answer:?}, which {fault}", start.tick);
        }
        self.hits += u64::from(origins.iter().all(|&load| self.age(start, load).is_some()));
    }

    /// The age of `load` when the read started, if the cache already had it.
    fn age(&self, start: &Start, load: usize) -> Option<Duration> {
        let (tick, time) = self.loads[load].delivered?;
        (tick < start.tick).then(|| start.time - time)
    }

    /// Why the read must not return `number`.
    fn fault(&self, start: &Start, number: usize) -> Option<&'static str> {
        if self.is_stale(number, start.tick) {
            return Some("is stale");
        }
        let (load, age) = (&self.loads[number], self.age(start, number)?);
        if start.max_age.is_some_and(|max| age > max) {
            return Some("is too old");
        }
        let vetoed = start.vetoes.get(load.key).is_some_and(|&veto| load.began < veto);
        (start.guarded && vetoed && !load.absent).then_some("the guard rejects")
    }
}
