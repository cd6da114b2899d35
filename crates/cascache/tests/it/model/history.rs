//! The model: a record of what has happened, and what a read may therefore return.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use tokio::{sync::oneshot, time::Instant};

use super::script::{DERIVED, Ending, KEYS, Key, Recipe, Scope, cache_of};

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
    /// What the loader of each derived key reads.
    pub(crate) recipes: HashMap<Key, Recipe>,
    pub(crate) counts: Counts,
}

/// How many answers have been judged.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub(crate) hits: u64,
    /// Answers that were built from other answers.
    pub(crate) derived_reads: u64,
    /// The hits among those, in each cache.
    pub(crate) derived_hits: [u64; 2],
    /// The hits among those that were built from a derived answer.
    pub(crate) deep_hits: u64,
}

impl Counts {
    pub(crate) fn add(&mut self, other: Self) {
        self.hits += other.hits;
        self.derived_reads += other.derived_reads;
        self.derived_hits = [0, 1].map(|at| self.derived_hits[at] + other.derived_hits[at]);
        self.deep_hits += other.deep_hits;
    }
}

/// The loads that may have given one answer. Only an absence can have several.
pub(crate) type Origins = Vec<usize>;

#[derive(Debug)]
struct Load {
    key: Key,
    tagged: bool,
    absent: bool,
    began: Tick,
    /// The answers that its loader read.
    inputs: Vec<Origins>,
    /// When the cache was given the result.
    delivered: Option<(Tick, Instant)>,
}

struct Invalidation {
    cache: usize,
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

    /// The end of a loader, which may be held here.
    pub(crate) async fn linger(&self) -> Result<(), &'static str> {
        let (release, released) = oneshot::channel();
        {
            let mut events = self.events();
            let release = events.holding.then_some(release);
            events.held.extend(release);
        }
        match released.await.unwrap_or(Ending::Succeed) {
            Ending::Succeed => Ok(()),
            Ending::Fail => Err("the source failed"),
            Ending::Panic => std::panic::resume_unwind(Box::new(LoaderPanic)),
        }
    }

    /// The values of `loads`, which the cache is about to be given.
    pub(crate) fn deliver_all(&self, loads: Vec<usize>) -> HashMap<String, String> {
        let mut events = self.events();
        loads.iter().for_each(|&load| events.deliver(load));
        let found = loads.into_iter().filter(|&load| !events.loads[load].absent);
        found.map(|load| (events.loads[load].key.to_owned(), load.to_string())).collect()
    }
}

impl Events {
    pub(crate) fn tick(&mut self) -> Tick {
        self.tick += 1;
        self.tick
    }

    /// Unless `optional`, the load finds even a row that is deleted.
    pub(crate) fn begin_load(&mut self, key: &str, tagged: bool, optional: bool) -> usize {
        let mut keys = KEYS.iter().chain(DERIVED.as_flattened());
        let key = *keys.find(|known| **known == key).expect("a loader got an unknown key");
        let (absent, began) = (optional && self.deleted.contains(key), self.tick());
        self.loads.push(Load { key, tagged, absent, began, inputs: Vec::new(), delivered: None });
        self.loads.len() - 1
    }

    pub(crate) fn build_from(&mut self, load: usize, inputs: Vec<Origins>) {
        self.loads[load].inputs.extend(inputs);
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

    pub(crate) fn begin_invalidation(&mut self, cache: usize, scope: Scope) -> usize {
        let called = self.tick();
        self.invalidations.push(Invalidation { cache, scope, called, acknowledged: None });
        self.invalidations.len() - 1
    }

    pub(crate) fn acknowledge(&mut self, invalidation: usize) {
        self.invalidations[invalidation].acknowledged = Some(self.tick());
    }

    /// Whether an invalidation was called after `load` began, and had returned `Ok` by `then`.
    pub(crate) fn is_stale(&self, load: usize, then: Tick) -> bool {
        let load = &self.loads[load];
        self.invalidations.iter().any(|it| {
            it.cache == cache_of(load.key)
                && it.scope.covers(load.key, load.tagged)
                && it.called > load.began
                && it.acknowledged.is_some_and(|at| at < then)
        })
    }

    /// Whether `load` was built from an answer that was stale by `then`, however indirectly.
    fn has_stale_input(&self, load: usize, then: Tick) -> bool {
        let is_stale =
            |&input: &usize| self.is_stale(input, then) || self.has_stale_input(input, then);
        self.loads[load].inputs.iter().any(|origins| origins.iter().all(is_stale))
    }

    /// How many levels of answers `load` was built from.
    fn depth(&self, load: usize) -> usize {
        let inputs = self.loads[load].inputs.iter().flatten();
        inputs.map(|&input| 1 + self.depth(input)).max().unwrap_or(0)
    }

    pub(crate) fn begin_read(&mut self) -> Start {
        let (tick, vetoes) = (self.tick(), self.vetoes.clone());
        Start { tick, time: Instant::now(), vetoes, max_age: None, guarded: false }
    }

    /// Panics unless some load justifies this answer. `None` claims that the row is absent.
    pub(crate) fn judge(&mut self, start: &Start, key: Key, answer: Option<&str>) -> Origins {
        let gave = |(number, load): &(usize, &Load)| {
            load.key == key
                && answer == (!load.absent).then(|| number.to_string()).as_deref()
                && (!load.absent || load.delivered.is_some())
        };
        let origins: Vec<_> = self.loads.iter().enumerate().filter(gave).map(|it| it.0).collect();
        let faults: Option<Vec<_>> = origins.iter().map(|&load| self.fault(start, load)).collect();
        if let Some(faults) = faults {
            let fault = faults.last().unwrap_or(&"was never loaded for that key");
            panic!("the read of {key} at tick {} gave {answer:?}, which {fault}", start.tick);
        }
        let hit = origins.iter().all(|&load| self.age(start, load).is_some());
        let depth = origins.iter().map(|&load| self.depth(load)).min().unwrap_or(0);
        self.counts.hits += u64::from(hit);
        self.counts.derived_reads += u64::from(depth > 0);
        self.counts.derived_hits[cache_of(key)] += u64::from(hit && depth > 0);
        self.counts.deep_hits += u64::from(hit && depth > 1);
        origins.into_iter().filter(|&load| self.fault(start, load).is_none()).collect()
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
        if self.has_stale_input(number, start.tick) {
            return Some("was built from a stale value");
        }
        let (load, age) = (&self.loads[number], self.age(start, number)?);
        if start.max_age.is_some_and(|max| age > max) {
            return Some("is too old");
        }
        let vetoed = start.vetoes.get(load.key).is_some_and(|&veto| load.began < veto);
        (start.guarded && vetoed && !load.absent).then_some("the guard rejects")
    }
}
